// Updating the page in place. A node that stays is never replaced, so it keeps its focus, its selected text and its
// scroll position, and a click on it is not lost.

/** Siblings of one kind are told apart by `id` or `data-key`, and else by their order. */
const kindOf = (node) => `${node.nodeName} ${node.id ?? ''} ${node.dataset?.key ?? ''}`;

function updateAttributes(node, fresh) {
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    // Only the user opens and closes `details`.
    if (name === 'open' || value === node.getAttribute(name)) continue;
    // The page's security policy forbids setting the attribute itself.
    if (name === 'style') node.style.cssText = fresh.style.cssText;
    else if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
}

function updateNode(node, fresh) {
  if (node.nodeType !== Node.TEXT_NODE) {
    updateAttributes(node, fresh);
    updateChildren(node, fresh);
  } else if (node.data !== fresh.data) {
    node.data = fresh.data;
  }
}

function updateChildren(parent, fresh) {
  const unused = Map.groupBy(parent.childNodes, kindOf);
  const children = [...fresh.childNodes].map((child) => {
    const old = unused.get(kindOf(child))?.shift();
    if (old) updateNode(old, child);
    return old ?? child;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

const update = (id, ...children) => updateChildren($(id), html('div', {}, children));
