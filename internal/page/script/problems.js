// What is wrong now. A problem is [headline, detail, the id of the section that says more].
const recentSeconds = 60
const refusalSeconds = 600
// Until the page has watched for a while it has only totals, and a few failures in those may be long past.
const notableShare = 0.05
const maxNamed = 3

let clientSamples = [] // of one process, the oldest first

function addClientSample (s) {
  const now = performance.now() / 1000
  clientSamples = clientSamples.filter(old => old.startedAt === s.started_at && now - old.at <= 2 * recentSeconds)
  clientSamples.push({ at: now, startedAt: s.started_at, clients: s.clients })
  while (clientSamples.length > 1 && now - clientSamples[1].at >= recentSeconds) clientSamples.shift()
}

// troubledClients returns the counts to judge by and the time that they cover, or nothing if all were served.
function troubledClients () {
  const first = clientSamples[0]
  const last = clientSamples.at(-1)
  const seconds = last.at - first.at
  const recent = Object.fromEntries(Object.entries(last.clients).map(([name, n]) => [name, n - first.clients[name]]))
  if (unserved(recent) > 0) return { clients: recent, when: `in the last ${span(Math.ceil(seconds))}` }
  const notable = unserved(last.clients) > notableShare * answered(last.clients)
  if (notable && seconds < recentSeconds) return { clients: last.clients, when: 'since Caddy started' }
}

function named (names, total = names.length) {
  const shown = names.slice(0, maxNamed)
  return shown.join(', ') + (total > shown.length ? ` and ${count(total - shown.length)} more` : '')
}

function clientProblems (s) {
  const trouble = troubledClients()
  if (!trouble) return []
  const { clients, when } = trouble
  const share = `${count(unserved(clients))} of ${count(answered(clients))} (${percent(unserved(clients), answered(clients))})`
  const problems = [['Visitors are failing', `${share} got an error ${when}.`, 'hosts']]
  if (clients.shed > 0) {
    const limits = named((s.origin_limits ?? []).filter(l => l.shed > 0).map(l => l.label))
    problems.push(['The origin limit is shedding', `${plural(clients.shed, 'client')} got its 503 ${when}${limits && `, on ${limits}`}.`, 'queued'])
  }
  return problems
}

function findProblems ({ stats: s, channels, observed, serverTime }) {
  const problems = clientProblems(s)
  if (s.origins_failing > 0) {
    const hosts = named(s.failing_origins.map(o => o.host), s.origins_failing)
    problems.push([`${plural(s.origins_failing, 'origin is', 'origins are')} failing`, `Stale copies are served at once for ${hosts}.`, 'failing'])
  }
  if (s.fleet && !s.fleet.connected) {
    const unsent = s.fleet.unsent_purges ? `, and has ${plural(s.fleet.unsent_purges, 'purge')} to send` : ''
    problems.push(['This node is cut off from its fleet', `It cannot reach Redis, so it hears no other node's purges${unsent}.`, 'tiles'])
  }
  const dropped = channels.filter(c => c.state === 'disconnected')
  if (dropped.length > 0) {
    problems.push([`${plural(dropped.length, 'channel has', 'channels have')} dropped`, `No events come from ${named(dropped.map(c => c.url))}.`, 'channels'])
  }
  const refused = (s.purges ?? []).find(p => p.refused)
  const age = refused && Math.max(Math.round((serverTime - Date.parse(refused.at)) / 1000), 0)
  if (refused && age <= refusalSeconds) {
    problems.push(['Purges are being refused', `${count(s.purges_refused)} so far. The latest came from ${refused.sender}, ${span(age)} ago: ${refused.refused}`, 'purges'])
  }
  if (observed?.differences.length > 0) {
    problems.push([`${plural(observed.differences.length, 'observed URL differs', 'observed URLs differ')} between clients`,
      "With the cache on, one client would get another's page.", 'differences'])
  }
  return problems
}

function showProblems (latest) {
  const problems = findProblems(latest)
  byID('wrong').classList.toggle('alarm', problems.length > 0)
  setText('problem-count', problems.length ? plural(problems.length, 'problem') : '')
  document.title = problems.length ? `(${problems.length}) Corral` : 'Corral'
  const lines = problems.map(([headline, detail, id]) => {
    const link = element('button', 'link bad', `${headline}.`)
    link.onclick = () => (byID(id).closest('section') ?? byID(id)).scrollIntoView()
    return element('p', '', link, ' ', detail)
  })
  update(byID('problems'), ...lines.length ? lines : [element('p', 'good', 'Nothing is wrong now.')])
}
