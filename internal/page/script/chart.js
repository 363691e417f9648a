// The chart of requests a second.
const chartSeconds = 60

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
