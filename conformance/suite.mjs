// Puts a Caddy between the suite's client and server, both on loopback, and judges the results.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import { createRequire } from 'node:module'
import net from 'node:net'
import path from 'node:path'
import { pathToFileURL } from 'node:url'

const [work, caddyBinary] = process.argv.slice(2)
const suiteRoot = path.join(work, 'node_modules', 'http-cache-tests')
const load = file => import(pathToFileURL(path.join(suiteRoot, file)))

async function freePort () {
  const probe = net.createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  return port
}

// The suite's server would listen on every interface.
async function startOrigin () {
  const port = await freePort()
  Object.assign(process.env, {
    npm_config_protocol: 'http', npm_config_port: port, npm_config_pidfile: path.join(work, 'server.pid')
  })
  http.Server.prototype.listen = function () { return net.Server.prototype.listen.call(this, port, '127.0.0.1') }
  await load('server/server.mjs')
  return port
}

async function startCaddy (originPort) {
  const port = await freePort()
  const config = path.join(work, 'Caddyfile')
  writeFileSync(config, `{
	admin off
	persist_config off
}
:${port} {
	bind 127.0.0.1
	collapsed_forwarding
	reverse_proxy 127.0.0.1:${originPort}
}
`)
  const caddy = spawn(caddyBinary, ['run', '--config', config], {
    env: { ...process.env, XDG_DATA_HOME: work, XDG_CONFIG_HOME: work }, stdio: ['ignore', 'ignore', 'pipe']
  })
  process.on('exit', () => caddy.kill())
  let log = ''
  await new Promise((resolve, reject) => {
    caddy.stderr.on('data', text => (log += text).includes('serving initial configuration') && resolve())
    caddy.on('exit', () => reject(new Error(`Caddy stopped:\n${log}`)))
  })
  return port
}

function judge (tests, results) {
  const groups = JSON.parse(readFileSync(new URL('exceptions.json', import.meta.url)))
  const excepted = new Set(groups.flatMap(group => group.tests))
  const byID = new Map(tests.map(test => [test.id, test]))
  const passes = id => results[id] === true && (byID.get(id).depends_on ?? []).every(passes)
  const tally = { required: [0, 0], optimal: [0, 0] }
  let surprises = 0
  for (const { id, kind = 'required' } of tests) {
    // A "check" only records what a cache does; neither answer is wrong.
    if (kind === 'check') continue
    tally[kind][0] += passes(id)
    tally[kind][1]++
    if (passes(id) === excepted.has(id)) {
      surprises++
      console.log(passes(id) ? `${id} passes: remove it from exceptions.json` : `${kind} ${id} fails: ${results[id]}`)
    }
  }
  for (const [kind, [passed, total]] of Object.entries(tally)) console.log(`${kind}: ${passed} of ${total}`)
  return surprises
}

const port = await startCaddy(await startOrigin())
const suites = (await load('tests/index.mjs')).default
const runner = await load('client/runner.mjs')
await runner.runTests(suites, createRequire(path.join(suiteRoot, 'cli.mjs'))('node-fetch'), false, `http://127.0.0.1:${port}`)
const tests = suites.flatMap(suite => suite.tests).filter(test => !test.browser_only)
process.exit(judge(tests, runner.getResults()) === 0 ? 0 : 1)
