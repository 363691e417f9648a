// The tiles and the tables.
const reasons = {/* reasons */}

// In a cure, config stands between backticks.
function explanation (meaning, cure, config) {
  const parts = cure.split('`').map((part, i) => i % 2 ? element('code', '', part) : part)
  return element('div', '', sentence(meaning), element('div', 'dim', 'To change that: ', ...parts, '.'), config ? snippet(config) : '')
}

// Each tile is [title, value, note, the value's class].
function showTiles (s) {
  const c = s.clients
  const tier = (limit, entries, age) => `of ${bytes(limit)}, ${plural(entries, 'entry', 'entries')}${age === undefined ? '' : `; evicting at an age of ${span(age)}`}`
  const alarming = n => n > 0.01 * answered(c) ? 'bad' : ''
  const tiles = [
    ['Served', count(c.served + c.served_stale), `of ${plural(answered(c), 'client')}; ${count(c.served_stale)} from a stale copy`],
    ['Failed', count(c.failed), `got a 5xx; ${plural(s.origin_failures, 'fetch', 'fetches')} failed`, alarming(c.failed)]
  ]
  if (s.origin_limits || c.shed > 0) tiles.push(['Shed', count(c.shed), 'got a 503 from the origin limit', alarming(c.shed)])
  tiles.push(
    ['Origin spared', spared(c), `${count(s.requests + s.requests_waiting)} from clients, ${count(s.origin_requests)} to the origin`, unserved(c) > c.spared ? alarming(unserved(c)) : ''],
    ['Bytes saved', bytes(s.saved_bytes), `${bytes(s.origin_bytes)} fetched`],
    ['Memory', bytes(s.memory_bytes), tier(s.max_memory_bytes, s.entries, s.eviction_age_seconds)])
  if (s.disk) tiles.push(['Disk', bytes(s.disk.bytes), tier(s.disk.max_bytes, s.disk.entries, s.disk.eviction_age_seconds)])
  if (s.fleet) {
    tiles.push(['Fleet', s.fleet.connected ? 'Connected' : 'Alone', s.fleet.last_error ?? `${count(s.fleet.follows + s.fleet.hits)} fetches spared`, s.fleet.connected ? '' : 'bad'])
  }
  const all = byID('tiles')
  while (all.children.length > tiles.length) all.lastChild.remove()
  while (all.children.length < tiles.length) all.append(element('section', ''))
  tiles.forEach(([title, value, note, className = ''], i) =>
    update(all.children[i], element('h2', '', title), element('strong', className, value), element('span', 'dim', note)))
}

function showOutages (s) {
  byID('outages').hidden = s.origins_failing === 0
  const listed = s.failing_origins.length < s.origins_failing ? `the first ${count(s.failing_origins.length)} of ${count(s.origins_failing)}; ` : ''
  setText('failing-note', `${listed}their stale copies are served at once`)
  update(byID('failing'), table([['Host', 'text url'], ['Route', 'text'], ['For', 'number'], ['Probes under way', 'number']],
    s.failing_origins.map(o => [address(o.host), o.label, span(o.seconds), count(o.probes)]), ''))
}

function showHosts (s) {
  setText('hosts-note', `by time at the origin, ${span(s.origin_seconds)} in all`)
  const trouble = n => element('span', n > 0 ? 'bad' : '', count(n))
  const numbers = ['At origin', 'Share', 'Mean wait', 'Requests', 'To the origin', 'Spared', 'Stale', 'Failed', 'Shed', 'Sent']
  update(byID('hosts'), table([['Host', 'text url'], ...numbers.map(title => [title, 'number'])],
    s.hosts.map(h => [
      address(h.host), span(h.origin_seconds), percent(h.origin_seconds, s.origin_seconds),
      h.origin_requests_timed ? span(h.origin_seconds / h.origin_requests_timed) : '–',
      count(h.requests + h.requests_waiting), count(h.origin_requests), spared(h.clients),
      count(h.clients.served_stale), trouble(h.clients.failed), trouble(h.clients.shed), bytes(h.sent_bytes)
    ]), 'None so far.'))
}

function showTop (top) {
  setText('top-note', `in the last ${span(top.seconds)}`)
  const split = s => `split by ${s.by} ${s.name || 'without a name'}, about ${count(s.values)} values`
  const explained = u => [u, u.also].filter(e => e?.reason)
  update(byID('top'), table(
    [['URL', 'text url'], ['At origin', 'number'], ['Fetches', 'number'], ['Requests', 'number'], ['Sent', 'number'], ['Outcome'], ['Reason', 'words'], ['Why', 'text why']],
    top.urls.map(u => [
      address(u.url, (u.splits ?? []).map(split).join('; '), 'origin'), span(u.origin_seconds), count(u.origin_requests), count(u.requests), bytes(u.sent_bytes),
      u.outcome ?? '', explained(u).map(e => e.reason).join(',\n'),
      u.reason ? element('div', '', ...explained(u).map(e => explanation(e.meaning, e.cure, e.config))) : ''
    ]), 'None lately.'))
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
}

// showRequests lists the fetches and the passed requests that are at the origin, and apart from them those that are queued.
function showRequests (s) {
  const requests = [
    ...s.fetches.map(f => ({ ...f, note: f.background ? 'refresh' : '' })),
    ...(s.passes ?? []).map(p => ({ ...p, clients: 1, note: `${p.method}, passed on${p.reason ? `: ${p.reason}` : ''}` }))
  ].sort((a, b) => b.clients - a.clients || b.seconds - a.seconds)
  const show = (id, listed, fetches, passes) => {
    const cut = listed.length < fetches + passes ? `; ${count(listed.length)} listed` : ''
    setText(`${id}-note`, `${plural(fetches, 'fetch', 'fetches')}, ${count(passes)} passed on${cut}`)
    update(byID(id), table([['URL', 'text url'], ['Clients', 'number'], ['For', 'number']],
      listed.map(r => [address(r.url, r.note), count(r.clients), span(r.seconds)]), fetches + passes ? '' : 'None right now.'))
  }
  show('fetches', requests.filter(r => !r.queued), s.fetches_in_progress - s.fetches_queued, s.passes_in_progress - s.passes_queued)
  show('queued', requests.filter(r => r.queued), s.fetches_queued, s.passes_queued)
}

function showLimits (s) {
  byID('queue').hidden = !s.origin_limits
  byID('limited').hidden = !s.origin_limits
  byID('at-origin').classList.toggle('wide', !s.origin_limits)
  update(byID('limits'), table([['For', 'text url'], ['In use', 'number'], ['Queued', 'number'], ['Shed, with refreshes', 'number']],
    (s.origin_limits ?? []).map(l => [l.label, `${count(l.in_use)} of ${count(l.limit)}`, count(l.queued), count(l.shed)]), ''))
}

function showPurges (s) {
  setText('purges-note', `${count(s.purges_accepted)} accepted, ${count(s.purges_refused)} refused`)
  const when = at => at.toDateString() === new Date().toDateString() ? at.toLocaleTimeString() : at.toLocaleString()
  update(byID('purges'), table([['Asked for', 'text url'], ['At'], ['From'], ['Through'], ['Result', 'text why']],
    (s.purges ?? []).map(p => [
      address(p.target), when(new Date(p.at)), p.sender, p.via,
      p.refused ? element('span', 'bad', `Refused: ${p.refused}`) : `Reached ${plural(p.purged, 'response')}`
    ]), 'None so far.'))
}

function showChannels (channels) {
  update(byID('channels'), table([['Feed', 'text url'], ['State'], ['Last poll', 'number'], ['Events', 'number']],
    channels.map(c => [
      address(c.url, c.last_error, 'bad'),
      element('span', { connected: 'good', disconnected: 'bad' }[c.state] ?? 'dim', c.state),
      c.last_good_poll ? `${span(c.lag_seconds)} ago` : 'never', count(c.events)
    ]), 'No channel is being followed.'))
}
