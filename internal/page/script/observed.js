// What collapsed_forwarding observe has found.
const whyNotCompared = {
  first: 'the first of their page',
  'no-body': 'a HEAD, a 304 or a range',
  'not-text': 'not text',
  unreadable: 'broken off, or in a coding other than gzip and zstd',
  busy: 'skipped under load'
}

// differenceGroup is given the differences with the same inputs and cure.
function differenceGroup (differences) {
  const { inputs, cure } = differences[0]
  return element('div', 'difference',
    element('p', 'bad', `These differ by ${inputs.join(', ')}, and one client would get another's:`),
    element('ul', '', ...differences.map(d => element('li', '', address(d.url)))),
    element('p', '', 'Add to collapsed_forwarding:'), snippet(cure))
}

// showObserved is given null when no route observes.
function showObserved (observed) {
  byID('observed').hidden = !observed
  if (!observed) return
  const f = observed.forecast
  setText('observed-note', `since ${new Date(observed.since).toLocaleString()}`)
  const skipped = Object.entries(observed.not_compared ?? {}).filter(([, n]) => n > 0)
  update(byID('forecast'),
    element('p', '', `The origin had ${plural(f.requests, 'request')}. With the cache it would have had ${count(f.origin_requests)}, and been spared ${span(f.origin_seconds_spared)}.`),
    element('p', '', `Compared ${plural(observed.compared, 'response')}.`),
    ...skipped.map(([reason, n]) => element('p', 'dim', `Not compared: ${count(n)}, ${whyNotCompared[reason] ?? reason}.`)))

  const groups = new Map()
  for (const d of observed.differences) {
    const key = JSON.stringify([d.inputs, d.cure])
    groups.set(key, [...groups.get(key) ?? [], d])
  }
  const parts = [...groups.values()].map(differenceGroup)
  if (parts.length === 0) parts.push(element('p', 'difference', 'No page is known to differ between clients. That proves nothing of pages that are seldom visited.'))
  if (observed.undecided > 0) parts.push(element('p', 'difference', `Pages that differ, and have had too few visits to be cleared: ${observed.undecided}. Observe for longer.`))
  if (observed.truncated) parts.push(element('p', 'difference', 'More URLs differ than the report has room for.'))
  update(byID('differences'), ...parts)
}
