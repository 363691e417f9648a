// Numbers and words, as a reader sees them.
const count = n => Math.round(n).toLocaleString('en')
const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`
const sentence = text => `${text[0].toUpperCase()}${text.slice(1)}.`
const percent = (part, whole) => whole ? `${Number((100 * part / whole).toFixed(1))}%` : '–'

function bytes (n) {
  const unit = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4)
  return `${Number((n / 1024 ** unit).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][unit]}`
}

function span (seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ??
    (seconds > 0 && seconds < 1 ? [0.001, 'ms'] : [1, 's'])
  return `${Number((seconds / size).toFixed(seconds / size < 100 ? 1 : 0))} ${unit}`
}

const answered = clients => clients.served + clients.served_stale + clients.failed + clients.shed
const unserved = clients => clients.failed + clients.shed
const spared = clients => percent(clients.spared, answered(clients))
