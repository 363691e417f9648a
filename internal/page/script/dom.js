// Building the page's parts, and replacing them without disturbing the reader.
const byID = id => document.getElementById(id)

// Strings become text nodes, so nothing from a client or an origin is read as markup.
function element (tag, className, ...children) {
  const node = document.createElement(tag)
  node.className = className
  node.append(...children)
  return node
}

function setText (id, text) {
  if (byID(id).textContent !== text) byID(id).textContent = text
}

// Each column is [title, class].
function table (columns, rows, empty) {
  const row = (tag, cells) => element('tr', '', ...cells.map((content, i) => {
    const cell = element(tag, columns[i][1] ?? '', content)
    cell.dataset.title = columns[i][0]
    return cell
  }))
  return rows.length === 0
    ? element('p', 'dim', empty)
    : element('table', '', row('th', columns.map(([title]) => title)), ...rows.map(cells => row('td', cells)))
}

const shortURL = 36

// address keeps a short URL on one line, and lets a long one break between its parts.
function address (url, note = '', noteClass = 'dim') {
  const text = url.length <= shortURL
    ? element('span', 'short', url)
    : element('span', '', ...url.split(/(?=[/?&])/).flatMap(part => [element('wbr', ''), part]))
  return element('div', '', text, note && element('div', `remark ${noteClass}`, note))
}

// snippet shows lines of config. A browser gives no clipboard to a page that has no TLS and is not on loopback.
function snippet (text) {
  const lines = element('pre', '', text)
  const button = element('button', '', navigator.clipboard ? 'Copy' : 'Select')
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(text)
      button.textContent = 'Copied'
      setTimeout(() => { button.textContent = 'Copy' }, 2000)
    } catch {
      getSelection().selectAllChildren(lines)
    }
  }
  return element('div', 'snippet', lines, button)
}

let pressed = null // what a finger or a mouse button is down on
addEventListener('pointerdown', event => { pressed = event.target })
addEventListener('pointerup', () => { pressed = null })
addEventListener('pointercancel', () => { pressed = null })

const shownMarkup = new WeakMap()

// update leaves alone a part of the page that has not changed, or that the reader presses or selects text in.
function update (container, ...children) {
  const selection = getSelection()
  const selected = !selection.isCollapsed && selection.containsNode(container, true)
  container.closest('section')?.classList.toggle('held', selected)
  const fresh = element('div', '', ...children)
  if (selected || container.contains(pressed) || shownMarkup.get(container) === fresh.innerHTML) return
  shownMarkup.set(container, fresh.innerHTML)
  container.replaceChildren(...fresh.childNodes)
}

function onScreen (node) {
  const { top, bottom } = node.getBoundingClientRect()
  return bottom > 0 && top < innerHeight
}

// anchor returns what must not move. At the top of the page that is nothing, so that a new problem is seen.
function anchor () {
  const inUse = [pressed, document.activeElement].map(node => node?.closest('main > *')).find(part => part && onScreen(part))
  if (inUse || scrollY === 0) return inUse
  if (onScreen(byID('lookup'))) return byID('lookup')
  return [...document.querySelectorAll('main > *')].findLast(part => !part.hidden && part.getBoundingClientRect().top < innerHeight / 2)
}

// steadily makes a change, and scrolls by as much as that moved what the reader looks at.
// A browser's own scroll anchoring holds on to rows, which are replaced.
function steadily (change) {
  const still = anchor()
  const before = still?.getBoundingClientRect().top
  change()
  const moved = still && !still.hidden ? still.getBoundingClientRect().top - before : 0
  if (Math.abs(moved) >= 1) scrollBy(0, moved)
}
