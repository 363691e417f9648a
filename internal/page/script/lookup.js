// Looking up stored responses. The look-up lives in the address, as #url=... or #prefix=..., so that it can be linked to.
const entriesPerPage = 100
const maxEntriesPerRead = 1000

let lookup = null // its query, and how many entries the reader has asked to see

function entriesTable (entries) {
  const variant = e => [e.content_encoding, e.content_language, e.content_type?.split(';')[0], `#${e.id}`].filter(Boolean).join(' ')
  return table(
    [['URL', 'text url'], ['Status'], ['Age', 'number'], ['Lifetime', 'number'], ['Size', 'number'], ['Tier'], ['Varies by', 'text'], ['Variant', 'text'], ['Groups', 'text']],
    entries.map(e => [address(e.url), e.range ?? String(e.status), element('span', e.stale ? 'origin' : '', span(e.age_seconds)), span(e.lifetime_seconds),
      bytes(e.size), e.tier, (e.vary ?? []).join(', '), variant(e), (e.groups ?? []).join(', ')]),
    'Nothing is stored there. "caddy corral probe <URL>" tells why.')
}

// readEntries starts from the first entry each time, so that none is left over from an earlier read.
async function readEntries ({ query, wanted }) {
  const entries = []
  let next = ''
  do {
    const limit = Math.min(wanted - entries.length, maxEntriesPerRead)
    const page = await read(`entries?${new URLSearchParams({ ...query, limit, after: next })}`)
    entries.push(...page.entries)
    next = page.next
  } while (next && entries.length < wanted)
  return { entries: entries.sort((a, b) => a.url.localeCompare(b.url)), more: Boolean(next) }
}

function showLookUp (content, button) {
  steadily(() => {
    // If the page got shorter at its end, the browser would scroll, and the field would move.
    const section = byID('lookup').closest('section')
    section.style.minHeight = `${Math.min(section.offsetHeight, innerHeight)}px`
    update(byID('entries'), content)
    Object.assign(byID('more'), button)
  })
}

async function lookUp () {
  const asked = lookup
  if (!asked) return
  try {
    const { entries, more } = await readEntries(asked)
    if (asked !== lookup) return
    // Hiding or disabling the button would take the focus from it.
    showLookUp(entriesTable(entries), {
      hidden: !more && asked.wanted === entriesPerPage, ariaDisabled: String(!more), textContent: more ? 'More' : `That is all ${count(entries.length)}`
    })
  } catch (error) {
    if (asked !== lookup) return
    if (error.status === 400) lookup = null // asking again would not help
    showLookUp(element('p', 'bad', error.message), { hidden: true })
  }
}

function lookUpFragment () {
  const fragment = new URLSearchParams(location.hash.slice(1))
  const kind = ['url', 'prefix'].find(name => fragment.has(name))
  if (!kind) return
  byID('target').value = fragment.get(kind)
  byID('prefix').checked = kind === 'prefix'
  lookup = { query: { [kind]: fragment.get(kind) }, wanted: entriesPerPage }
  lookUp()
}

byID('lookup').onsubmit = event => {
  event.preventDefault()
  history.replaceState(null, '', `#${new URLSearchParams({ [byID('prefix').checked ? 'prefix' : 'url']: byID('target').value.trim() })}`)
  lookUpFragment()
}
byID('more').onclick = () => {
  if (byID('more').ariaDisabled === 'true') return
  lookup = { ...lookup, wanted: lookup.wanted + entriesPerPage }
  lookUp()
}
onhashchange = lookUpFragment
