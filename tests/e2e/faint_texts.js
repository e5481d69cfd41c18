// Returns each text of a page whose contrast with its background is below WCAG's 4.5 to 1.

const canvas = new OffscreenCanvas(1, 1).getContext('2d', { willReadFrequently: true });

/** Of CSS colours that are painted one over the other. */
function luminance(colours) {
  for (const colour of colours) {
    canvas.fillStyle = colour;
    canvas.fillRect(0, 0, 1, 1);
  }
  const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
  const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((value) => linear(value / 255));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

const backgrounds = (element) => (element ? [...backgrounds(element.parentElement), getComputedStyle(element).backgroundColor] : []);

function contrast(element) {
  const behind = backgrounds(element);
  const [one, other] = [behind, [...behind, getComputedStyle(element).color]].map((colours) => luminance(colours) + 0.05);
  return Math.max(one / other, other / one);
}

const hasText = (element) => [...element.childNodes].some((node) => node.nodeType === Node.TEXT_NODE && node.data.trim());
return [...document.body.querySelectorAll('*')]
  .filter((element) => hasText(element) && element.checkVisibility() && contrast(element) < 4.5)
  .map((element) => `${element.outerHTML.slice(0, 80)}: ${contrast(element).toFixed(1)}`);
