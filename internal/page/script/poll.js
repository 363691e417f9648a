// Reading from Caddy. It logs a line for each read, so the page reads little: the stats in each round, the rest in
// some rounds, less often while nobody touches it, and nothing while it is hidden.
const pace = { touched: 2000, untouched: 6000, untouchedAfter: 30000, overdue: 1500 } // in milliseconds
const roundsBetweenDetails = 5

const relayed = !location.pathname.endsWith('/corral/')
const viewerStopped = '"caddy corral page" has stopped; Caddy may be fine. Run it again, and open its new address.'

const latest = { stats: null, top: null, channels: [], observed: null, serverTime: 0 }
let round = 0
let lastRead = {} // the round, by name
let lastHeard = null
let lastTouched = performance.now()
let nextRound = null // a timer; null during a round
let mayObserve = true // Caddy logs an error for each 404, so one stops the asking

// read throws an error that names the part that failed, and has the status if there was one.
async function read (path) {
  let response, body
  try {
    response = await fetch(path, { cache: 'no-store', signal: AbortSignal.timeout(30000) })
    body = await response.json()
  } catch (error) {
    throw new Error(relayed && error.name !== 'TimeoutError' ? viewerStopped : 'No answer from Caddy.')
  }
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status })
  latest.serverTime = Date.parse(response.headers.get('Date')) || Date.now()
  return body
}

function showState (problem) {
  const age = lastHeard && problem ? ` These figures are from ${lastHeard.toLocaleTimeString()}.` : ''
  document.body.classList.toggle('old', Boolean(problem))
  byID('state').className = problem ? 'bad' : 'good'
  setText('state', problem ? `${problem}${age}` : 'Live')
  if (problem) startedAt = null
}

// A frozen process neither answers nor refuses. The relay serves the page itself, which tells the two apart.
async function showOverdue () {
  const overdueRound = round
  steadily(() => showState(relayed ? 'No answer.' : 'No answer from Caddy.'))
  if (!relayed) return
  const relayAnswers = await fetch('.', { method: 'HEAD', cache: 'no-store', signal: AbortSignal.timeout(5000) }).then(() => true, () => false)
  if (round === overdueRound) steadily(() => showState(relayAnswers ? 'No answer from Caddy.' : 'No answer from "caddy corral page"; Caddy may be fine.'))
}

function due (name) {
  if (round - (lastRead[name] ?? -Infinity) < roundsBetweenDetails) return false
  lastRead[name] = round
  return true
}

async function readTop () {
  const by = byID('order').by.value
  const top = await read(`top?by=${by}`)
  if (by === byID('order').by.value) latest.top = top
}

async function readChannels () {
  latest.channels = await read('channels')
}

async function readObserved () {
  try {
    const observed = await read('report')
    latest.observed = { ...observed, differences: observed.differences ?? [] }
  } catch (error) {
    if (error.status !== 404) throw error
    latest.observed = null
    mayObserve = false
  }
}

function forgetReads () {
  lastRead = {}
  mayObserve = true
}

async function readAll () {
  const stats = await read('stats')
  if (stats.started_at !== latest.stats?.started_at) forgetReads()
  latest.stats = stats
  await Promise.all([due('top') && readTop(), due('channels') && readChannels(), mayObserve && due('report') && readObserved()])
  if (lookup && onScreen(byID('entries')) && due('entries')) lookUp()
}

function showAll () {
  const s = latest.stats
  showState()
  addSample(s)
  addClientSample(s)
  showProblems(latest)
  showOutages(s)
  showObserved(latest.observed)
  showTiles(s)
  showChart()
  showHosts(s)
  if (latest.top) showTop(latest.top)
  showLimits(s)
  showRequests(s)
  showCounts(s)
  showPurges(s)
  showChannels(latest.channels)
}

const untouched = () => performance.now() - lastTouched > pace.untouchedAfter

async function refresh () {
  clearTimeout(nextRound)
  nextRound = null
  if (document.hidden) {
    showState('Paused.')
  } else {
    const overdue = setTimeout(showOverdue, pace.overdue)
    try {
      await readAll()
      lastHeard = new Date()
      steadily(showAll)
    } catch (error) {
      lastRead = {}
      steadily(() => showState(error.status ? `No figures from Caddy: ${error.message}.` : error.message))
    }
    clearTimeout(overdue)
    round++
  }
  nextRound = setTimeout(refresh, untouched() ? pace.untouched : pace.touched)
}

function touch () {
  const wasUntouched = untouched()
  lastTouched = performance.now()
  if (wasUntouched && nextRound !== null) refresh()
}

for (const name of ['pointerdown', 'pointermove', 'keydown', 'wheel']) addEventListener(name, touch, { passive: true })
// A reader who comes back may have changed the config.
document.onvisibilitychange = () => {
  if (document.hidden) return
  forgetReads()
  lastTouched = performance.now()
  if (nextRound !== null) refresh()
}
byID('order').onchange = () => readTop().then(() => steadily(() => showTop(latest.top)), () => { /* the next round reports it */ })
byID('problem-count').onclick = () => scrollTo(0, 0)
refresh()
lookUpFragment()
