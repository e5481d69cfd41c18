// Building elements and words. Data reaches the page only as text nodes and attribute values.

const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === 'style') Object.assign(node.style, value);
    else if (name === 'class') node.setAttribute(name, [value].flat().filter(Boolean).join(' '));
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(3).filter((child) => child || child === 0);
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// What is shown lives in the address, so that every view has a link.
const wanted = (key) => new URLSearchParams(location.hash.slice(1)).get(key);

function link(changes) {
  const keys = new URLSearchParams(location.hash.slice(1));
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) keys.delete(key);
    else keys.set(key, value);
  }
  return `#${keys}`;
}

/** Changes the address with no new entry in the browser's history. */
const amendAddress = (changes) => history.replaceState(null, '', link(changes));

const number = (value) => BigInt(value).toLocaleString('en-US');
const count = (value, one, many = `${one}s`) => `${number(value)} ${BigInt(value) === 1n ? one : many}`;
/** A span names the states before its first step and after its last. */
function stepsIn(span) {
  const [first, last] = [BigInt(span[0]) + 1n, BigInt(span[1])];
  return first === last ? `step ${number(last)}` : `steps ${number(first)} to ${number(last)}`;
}
const short = (hash) => hash.slice(2, 10);
const hashOf = (hash, digits = 16) => html('code', { title: hash }, `${hash.slice(0, 2 + digits)}…`);
// All peer ids begin alike.
const nickname = (peer) => `…${peer.slice(-6)}`;
const partyLink = (peer) =>
  html('a', { class: 'party', href: link({ party: peer, match: null }), title: `Follow ${peer}`, 'data-key': peer }, nickname(peer));

function duration(millis) {
  const seconds = Math.floor(millis / 1000);
  if (seconds < 1) return `${millis} ms`;
  if (seconds < 60) return `${(millis / 1000).toFixed(1)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
}

