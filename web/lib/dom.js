// Views describe their elements with `h`, and `redraw` changes only what differs. So focus, selection and
// scrolling outlive a live update, and text can only ever become a text node.

const SVG = "http://www.w3.org/2000/svg";
const TEXT = "#text";
/** What the user changes lives in properties, not in attributes. */
const ENTERED = ["value", "checked", "indeterminate"];
const NO_ATTRIBUTES = new Set([...ENTERED, "key", "ref"]);

/** @typedef {Shape | string | number | boolean | null | undefined | Content[]} Content */

class Shape {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

/**
 * Describes an element. Of its props, `key` names it among its siblings, `ref` is called with it after each
 * redraw, and a handler such as `onclick` is followed by a redraw.
 * @param {string} selector A tag and its classes, such as "p.note".
 * @param {...(Content | Record<string, any>)} children The first may be the props.
 * @returns {Shape}
 */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const props = children[0]?.constructor === Object ? { ...children.shift() } : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return new Shape(tag, props, children);
}

/** A child is known by its place in the nested lists, so one that comes or goes does not disturb the rest. */
function flatten(content, place, found) {
  content.forEach((child, index) => {
    if (Array.isArray(child)) return flatten(child, `${place}${index}.`, found);
    if (child == null || typeof child === "boolean" || child === "") return;
    const shape = child instanceof Shape ? child : new Shape(TEXT, { text: String(child) });
    const key = `${place}${shape.props.key == null ? index : `=${shape.props.key}`} ${shape.tag}`;
    found.set(found.has(key) ? `${key} ${index}` : key, shape);
  });
  return found;
}

/** For each element, the props and children that it was last given. */
const drawn = new WeakMap();
let refs = [];

function create({ tag }, parent) {
  if (tag === TEXT) return document.createTextNode("");
  const isDrawing = tag === "svg" || parent.namespaceURI === SVG;
  const element = isDrawing ? document.createElementNS(SVG, tag) : document.createElement(tag);
  drawn.set(element, { props: {}, children: new Map() });
  return element;
}

async function handle(event) {
  const work = drawn.get(event.currentTarget).props[`on${event.type}`]?.(event);
  redraw();
  if (work instanceof Promise) await work.finally(redraw);
}

function setProp(element, name, value, before) {
  if (name.startsWith("on")) {
    if (!before) element.addEventListener(name.slice(2), handle);
  } else if (name === "style") {
    // The content security policy allows the style object, and not the attribute.
    for (const key of Object.keys({ ...before, ...value })) {
      if (value?.[key] !== before?.[key]) element.style.setProperty(key, value?.[key] ?? "");
    }
  } else if (value == null || (value === false && !name.startsWith("aria-"))) {
    element.removeAttribute(name);
  } else {
    element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
  }
}

function update(node, { tag, props, children }) {
  if (tag === TEXT) {
    if (node.data !== props.text) node.data = props.text;
    return;
  }
  const before = drawn.get(node).props;
  // The very same description, as a view may keep for what is large, needs no comparing.
  if (before === props) return;
  drawn.get(node).props = props;
  for (const name of Object.keys({ ...before, ...props })) {
    if (props[name] !== before[name] && !NO_ATTRIBUTES.has(name))
      setProp(node, name, props[name], before[name]);
  }
  updateChildren(node, children);
  for (const name of ENTERED) {
    if (props[name] === undefined) continue;
    const isInUse = node === document.activeElement && props[name] === before[name];
    if (!isInUse && (node[name] !== props[name] || !(name in before))) node[name] = props[name];
  }
  if (props.ref) refs.push(() => props.ref(node));
}

function updateChildren(parent, content) {
  const before = drawn.get(parent).children;
  const shapes = flatten(content, "", new Map());
  const after = new Map();
  for (const [key, node] of before) if (!shapes.has(key)) node.remove();
  let next = parent.firstChild;
  for (const [key, shape] of shapes) {
    const node = before.get(key) ?? create(shape, parent);
    update(node, shape);
    // A node that is moved loses the focus, so the others move around it.
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
    after.set(key, node);
  }
  drawn.get(parent).children = after;
}

let draw = () => {};
let isDue = false;

/**
 * Makes `root` show whatever `describe` returns.
 * @param {Element} root
 * @param {() => Content} describe
 */
export function mount(root, describe) {
  drawn.set(root, { props: {}, children: new Map() });
  draw = () => updateChildren(root, [describe()]);
  redraw();
}

/** Brings the page up to date, once for all that asked in this turn. */
export function redraw() {
  if (isDue) return;
  isDue = true;
  queueMicrotask(() => {
    [isDue, refs] = [false, []];
    draw();
    refs.forEach((call) => call());
  });
}

/**
 * Moves the focus once the page has been redrawn, for when the element that had it is about to go.
 * @param {string} selector
 */
export function focusSoon(selector) {
  redraw();
  queueMicrotask(() => document.querySelector(selector)?.focus());
}
