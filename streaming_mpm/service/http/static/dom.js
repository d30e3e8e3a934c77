// Users' text reaches the page only through `write`, so it is never read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Leaves equal text alone, so that a selection survives. */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Gives `parent` one child for each item, reusing those that it has, so that focus survives. */
export function fill(parent, items, make, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(make());
  items.forEach((item, k) => update(parent.children[k], item));
}

/** A function that has `draw` run before the next frame, once however often it is called. */
export function eachFrame(draw) {
  let pending = 0;
  return () => {
    pending ||= requestAnimationFrame(() => {
      pending = 0;
      draw();
    });
  };
}
