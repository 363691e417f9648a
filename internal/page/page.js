'use strict'
const reasons = {/* reasons */}
const chartSeconds = 60
// Reads are a second apart, so after this long one is overdue.
const overdueMilliseconds = 2500
const byID = id => document.getElementById(id)
const count = n => Math.round(n).toLocaleString('en')
const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`
const sentence = text => `${text[0].toUpperCase()}${text.slice(1)}.`

function bytes (n) {
  const unit = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4)
  return `${Number((n / 1024 ** unit).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][unit]}`
}

function span (seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ??
    (seconds > 0 && seconds < 1 ? [0.001, 'ms'] : [1, 's'])
  return `${Number((seconds / size).toFixed(1))} ${unit}`
}

const spared = (requests, originRequests) => requests ? `${(100 * Math.max(requests - originRequests, 0) / requests).toFixed(1)}%` : '–'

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

let pressed = null // what a held mouse button may be about to select
onpointerdown = event => { pressed = event.target }
onpointerup = onpointercancel = () => { pressed = null }

// update leaves alone a part of the page in which the reader selects text, and says so.
function update (container, ...children) {
  const selection = getSelection()
  const selected = !selection.isCollapsed && selection.containsNode(container, true)
  container.closest('section')?.classList.toggle('held', selected)
  if (!selected && !container.contains(pressed)) container.replaceChildren(...children)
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

const explanation = (meaning, cure) => element('div', '', sentence(meaning), element('div', 'dim', `To change that: ${cure}.`))

async function read (path) {
  const response = await fetch(path, { cache: 'no-store', signal: AbortSignal.timeout(30000) })
  const body = await response.json()
  if (!response.ok) throw new Error(body.error)
  return body
}

function showTiles (s) {
  const requests = s.requests + s.requests_waiting
  const tier = (limit, entries, age) => `of ${bytes(limit)}, ${plural(entries, 'entry', 'entries')}${age === undefined ? '' : `; evicting at an age of ${span(age)}`}`
  const tiles = [
    ['Origin spared', spared(requests, s.origin_requests), `${count(requests)} from clients, ${count(s.origin_requests)} to the origin`],
    ['Bytes saved', bytes(s.saved_bytes), `${bytes(s.origin_bytes)} fetched`],
    ['Origin failures', count(s.origin_failures), plural(s.outcomes.stale, 'stale response')],
    ['Memory', bytes(s.memory_bytes), tier(s.max_memory_bytes, s.entries, s.eviction_age_seconds)]
  ]
  if (s.disk) tiles.push(['Disk', bytes(s.disk.bytes), tier(s.disk.max_bytes, s.disk.entries, s.disk.eviction_age_seconds)])
  for (const l of s.origin_limits ?? []) tiles.push(['Origin limit', `${count(l.in_use)} of ${count(l.limit)}`, `${count(l.queued)} queued, ${count(l.shed)} shed (${l.route})`])
  if (s.fleet) tiles.push(['Fleet', s.fleet.connected ? 'Connected' : 'Alone', s.fleet.last_error ?? `${count(s.fleet.follows + s.fleet.hits)} fetches spared`])
  const all = byID('tiles')
  while (all.children.length > tiles.length) all.lastChild.remove()
  while (all.children.length < tiles.length) all.append(element('section', ''))
  tiles.forEach(([title, value, note], i) => update(all.children[i], element('h2', '', title), element('strong', '', value), element('span', 'dim', note)))
}

function showOutages (s) {
  byID('outages').hidden = s.origins_failing === 0
  const listed = s.failing_origins.length < s.origins_failing ? `the first ${count(s.failing_origins.length)} of ${count(s.origins_failing)}; ` : ''
  setText('failing-note', `${listed}their stale copies are served at once`)
  update(byID('failing'), table([['Host', 'text url'], ['Route', 'text'], ['For', 'number'], ['Probes under way', 'number']],
    s.failing_origins.map(o => [o.host, o.route, span(o.seconds), count(o.probes)]), ''))
}

function showTop (top) {
  setText('top-note', `in the last ${span(top.seconds)}`)
  const split = s => s ? element('div', 'origin', `split by ${s.by} ${s.name || 'without a name'}, about ${count(s.values)} values`) : ''
  update(byID('top'), table(
    [['URL', 'text url'], ['At origin', 'number'], ['Fetches', 'number'], ['Requests', 'number'], ['Sent', 'number'], ['Outcome'], ['Reason'], ['Why', 'text why']],
    top.urls.map(u => [element('div', '', u.url, split(u.split)), span(u.origin_seconds), count(u.origin_requests), count(u.requests),
      bytes(u.sent_bytes), u.outcome ?? '', u.reason ?? '', u.reason ? explanation(u.meaning, u.cure) : '']), 'None lately.'))
}

function showCounts (s) {
  const ranked = counts => Object.entries(counts).filter(([, n]) => n > 0).sort((a, b) => b[1] - a[1])
  const bar = n => {
    const node = element('div', 'bar')
    node.style.width = `${100 * n / (s.requests + s.requests_waiting)}%`
    return node
  }
  update(byID('outcomes'), table([['Outcome'], ['Requests', 'number'], ['', 'share']],
    ranked({ ...s.outcomes, 'still waiting': s.requests_waiting }).map(([word, n]) => [word, count(n), bar(n)]), 'No requests yet.'))
  const notCached = ranked(s.not_cached)
  setText('reasons-note', notCached.length ? `${plural(notCached.reduce((sum, [, n]) => sum + n, 0), 'request')}, ${plural(notCached.length, 'reason')}` : '')
  update(byID('reasons'), table([['Reason'], ['Requests', 'number'], ['Meaning', 'text why']],
    notCached.map(([word, n]) => [word, count(n), reasons[word] ? explanation(...reasons[word]) : '']), 'None so far.'))
  update(byID('hosts'), table([['Host', 'text url'], ['Requests', 'number'], ['To the origin', 'number'], ['Spared', 'number'], ['Mean wait', 'number'], ['Sent', 'number']],
    s.hosts.map(h => [h.host, count(h.requests + h.requests_waiting), count(h.origin_requests), spared(h.requests + h.requests_waiting, h.origin_requests),
      h.origin_seconds ? span(h.origin_seconds / h.origin_requests) : '–', bytes(h.sent_bytes)]), 'None so far.'))
}

function showFetches (s) {
  setText('fetches-note', s.fetches.length < s.fetches_in_progress ? `the ${count(s.fetches.length)} most crowded of ${count(s.fetches_in_progress)}` : `${count(s.fetches_in_progress)} in all`)
  update(byID('fetches'), table([['URL', 'text url'], ['Clients', 'number'], ['For', 'number']],
    s.fetches.map(f => [f.url, count(f.clients), span(f.seconds)]), 'None right now.'))
}

function showChannels (channels) {
  update(byID('channels'), table([['Feed', 'text url'], ['State'], ['Last poll', 'number'], ['Events', 'number']],
    channels.map(c => [
      element('div', '', c.url, element('div', 'bad', c.last_error ?? '')),
      element('span', c.state === 'connected' ? 'good' : 'bad', c.state),
      c.last_good_poll ? `${span(c.lag_seconds)} ago` : 'never', count(c.events)
    ]), 'No channel is being followed.'))
}

// Each stretch is samples of one process, with no time of silence between them. The chart has a gap between two.
let stretches = []
let startedAt = null

function shape (tag, attributes, text = '') {
  const node = document.createElementNS(byID('chart').namespaceURI, tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  node.textContent = text
  return node
}

function addSample (s) {
  const now = performance.now() / 1000
  if (s.started_at !== startedAt) stretches.push([])
  startedAt = s.started_at
  stretches.at(-1).push({ at: now, clients: s.requests + s.requests_waiting, origin: s.origin_requests })
  stretches = stretches.map(samples => samples.filter(old => now - old.at <= chartSeconds)).filter(samples => samples.length > 0)
}

function showChart () {
  const now = performance.now() / 1000
  // A request that ends while the stats are read is counted twice in them, so the next may be one lower.
  const rates = name => stretches.map(samples =>
    samples.slice(1).map((next, i) => [next.at, Math.max(next[name] - samples[i][name], 0) / (next.at - samples[i].at)]))
  const peak = Math.max(4, ...['clients', 'origin'].flatMap(rates).flat().map(([, rate]) => rate))
  const magnitude = 10 ** Math.floor(Math.log10(peak / 4))
  const step = magnitude * [1, 2, 5, 10].find(factor => 4 * factor * magnitude >= peak)
  const { width, height } = byID('chart').getBoundingClientRect()
  const x = at => 52 + (width - 54) * (1 - (now - at) / chartSeconds)
  const y = rate => 8 + (height - 28) * (1 - rate / (4 * step))
  const shapes = [0, 1, 2, 3, 4].flatMap(i => [
    shape('line', { x1: 52, x2: width, y1: y(i * step), y2: y(i * step) }),
    shape('text', { x: 46, y: y(i * step) + 4, 'text-anchor': 'end' }, count(i * step))
  ])
  shapes.push(shape('text', { x: 52, y: height - 3 }, 'a minute ago'), shape('text', { x: width, y: height - 3, 'text-anchor': 'end' }, 'now'))
  for (const [name, label] of [['clients', 'from clients'], ['origin', 'to the origin']]) {
    const latest = rates(name).at(-1).at(-1)
    setText(name, `● ${latest ? count(latest[1]) : '–'} ${label}`)
    for (const series of rates(name).filter(series => series.length > 0)) {
      const points = series.map(([at, rate]) => `${x(at)},${y(rate)}`).join(' ')
      shapes.push(shape('polygon', { class: name, points: `${x(series[0][0])},${y(0)} ${points} ${x(series.at(-1)[0])},${y(0)}` }),
        shape('polyline', { class: name, points }))
    }
  }
  byID('chart').replaceChildren(...shapes)
}

let lastHeard = null
let overdue = 0

function showState (problem) {
  const age = lastHeard && problem ? ` These figures are from ${lastHeard.toLocaleTimeString()}.` : ''
  document.body.classList.toggle('old', Boolean(problem))
  byID('state').className = problem ? 'bad' : 'good'
  setText('state', problem ? `${problem}${age}` : 'Live')
  if (problem) startedAt = null
}

// A frozen Caddy neither answers nor refuses.
function expectAnswer () {
  clearTimeout(overdue)
  overdue = setTimeout(() => showState(document.hidden ? 'Paused.' : 'No answer from Caddy.'), overdueMilliseconds)
}

const readTop = () => read(`top?by=${byID('order').by.value}`)

async function refresh () {
  try {
    if (!document.hidden) {
      const [stats, top, channels] = await Promise.all([read('stats'), readTop(), read('channels')])
      lastHeard = new Date()
      expectAnswer()
      showState()
      addSample(stats)
      showOutages(stats)
      showTiles(stats)
      showChart()
      showTop(top)
      showCounts(stats)
      showFetches(stats)
      showChannels(channels)
    }
  } catch (error) {
    clearTimeout(overdue)
    showState(`No answer from Caddy: ${error.message}.`)
  }
  setTimeout(refresh, 1000)
}

function showEntries (entries) {
  const variant = e => [e.content_encoding, e.content_language, e.content_type?.split(';')[0], `#${e.id}`].filter(Boolean).join(' ')
  byID('entries').replaceChildren(table(
    [['URL', 'text url'], ['Status'], ['Age', 'number'], ['Lifetime', 'number'], ['Size', 'number'], ['Tier'], ['Varies by', 'text'], ['Variant', 'text'], ['Groups', 'text']],
    entries.map(e => [e.url, e.range ?? String(e.status), element('span', e.stale ? 'origin' : '', span(e.age_seconds)), span(e.lifetime_seconds),
      bytes(e.size), e.tier, (e.vary ?? []).join(', '), variant(e), (e.groups ?? []).join(', ')]),
    'Nothing is stored there. "caddy corral probe <URL>" tells why.'))
}

let lookups = 0

// The look-up lives in the address, as #url=... or #prefix=..., so that it can be linked to.
async function lookUp (earlier = [], after = '') {
  const query = new URLSearchParams(location.hash.slice(1))
  if (!query.has('url') && !query.has('prefix')) return
  byID('target').value = query.get('url') ?? query.get('prefix')
  byID('prefix').checked = query.has('prefix')
  query.set('after', after)
  const number = ++lookups
  try {
    const { entries, next } = await read(`entries?${query}`)
    if (number !== lookups) return
    const all = [...earlier, ...entries].sort((a, b) => a.url.localeCompare(b.url))
    showEntries(all)
    // Hiding or disabling the button would take the focus from it.
    Object.assign(byID('more'), {
      hidden: !next && !after, ariaDisabled: String(!next), textContent: next ? 'More' : `That is all ${count(all.length)}`, onclick: () => next && lookUp(all, next)
    })
  } catch (error) {
    if (number === lookups) byID('entries').replaceChildren(element('p', 'bad', error.message))
  }
}

byID('lookup').onsubmit = event => {
  event.preventDefault()
  history.replaceState(null, '', `#${new URLSearchParams({ [byID('prefix').checked ? 'prefix' : 'url']: byID('target').value.trim() })}`)
  lookUp()
}
byID('order').onchange = () => readTop().then(showTop, () => { /* the next refresh reports it */ })
onhashchange = () => lookUp()
expectAnswer()
refresh()
lookUp()
