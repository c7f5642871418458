import { expect, it } from "@effect/vitest"
import { execFile } from "node:child_process"
import { once } from "node:events"
import fs from "node:fs"
import http from "node:http"
import { createRequire } from "node:module"
import { tmpdir } from "node:os"
import path from "node:path"
import { promisify } from "node:util"
import { onTestFinished } from "vitest"
import { freePort } from "../support/process.ts"
import { deploymentBlocks } from "./docs.ts"

const cli = createRequire(import.meta.url).resolve("pm2/bin/pm2")

/** In turn: the check for updates at the first run, the daily one, and the agent of PM2's hosted dashboard. */
const offline = { PM2_DISCRETE_MODE: "true", PM2_DISABLE_VERSION_CHECK: "true", PM2_NO_INTERACTION: "true" }

/** Starts the shop under a PM2 of its own, with the configuration of the docs and `more` settings. */
const startShop = async (more = "") => {
  const folder = fs.mkdtempSync(path.join(tmpdir(), "pm2-"))
  const [config] = deploymentBlocks("js")
  const files = {
    "package.json": '{ "type": "module" }',
    "shop.config.cjs": config.replace('name: "shop",', `$& ${more}`),
    "dist/main.js": `import "${new URL("fixtures/shop.ts", import.meta.url)}"`
  }
  fs.mkdirSync(path.join(folder, "dist"))
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(folder, name), text)

  const port = await freePort()
  const { NODE_COMPILE_CACHE, NODE_OPTIONS, PATH } = process.env
  const env = { NODE_COMPILE_CACHE, NODE_OPTIONS, PATH, ...offline, HOME: folder, PM2_HOME: folder, PORT: String(port) }
  const pm2 = async (...args) =>
    (await promisify(execFile)(process.execPath, [cli, ...args], { cwd: folder, env })).stdout
  onTestFinished(async () => {
    await pm2("kill")
    fs.rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
  })
  await pm2("start", "shop.config.cjs")

  const read = (name) => fs.readFileSync(path.join(folder, name), "utf8")
  return {
    pm2,
    /** Resolves with the head of the answer. */
    get: async (url, agent = false) =>
      (await once(http.get({ host: "127.0.0.1", port, path: url, agent }), "response"))[0],
    pids: async () => JSON.parse(await pm2("jlist")).map(({ pid }) => String(pid)),
    log: () =>
      fs
        .readdirSync(path.join(folder, "logs"))
        .map((name) => read(`logs/${name}`))
        .join(""),
    /** PM2 logs this at the message `ready`, and not when `listen_timeout` has passed. */
    readyInReload: () => read("pm2.log").match(/-reload- New worker listening/g),
    endings: () => read("pm2.log").match(/(?<=exited with )code \[\d+\]/g)
  }
}

const bodyOf = async (response) => (await response.toArray()).join("")

it("a reload under load refuses no request and cuts none, and waits for each new process to be ready", async () => {
  const shop = await startShop()
  // `pm2 start` has waited for both.
  expect(shop.log().match(/warm/g)).toHaveLength(2)
  const before = await shop.pids()

  const keepAlive = new http.Agent({ keepAlive: true })
  onTestFinished(() => keepAlive.destroy())
  const [answeredBy, failures] = [new Set(), []]
  let isReloading = true
  const clients = [false, false, keepAlive, keepAlive].map(async (agent) => {
    for (let sent = 0; isReloading && sent < 5000; sent++) {
      await shop
        .get("/", agent)
        .then(bodyOf)
        .then(
          (pid) => answeredBy.add(pid),
          ({ code }) => failures.push(code)
        )
    }
  })
  await shop.pm2("reload", "shop").finally(() => (isReloading = false))
  await Promise.all(clients)

  const after = await shop.pids()
  expect(failures).toEqual([])
  expect(shop.readyInReload()).toHaveLength(2)
  expect(new Set([...before, ...after]).size).toBe(4)
  expect([before, after].map((pids) => pids.some((pid) => answeredBy.has(pid)))).toEqual([true, true])
  expect(shop.endings()).toEqual(["code [0]", "code [0]"])
  expect(shop.log().match(/stopped by \w+/g)).toEqual(["stopped by SIGINT", "stopped by SIGINT"])
})

it("with shutdown_with_message, the message drains a request that outlasts PM2's default wait", async () => {
  const shop = await startShop("shutdown_with_message: true,")
  const pids = await shop.pids()
  const slow = await shop.get("/slow")
  const [body] = await Promise.all([bodyOf(slow), shop.pm2("stop", "shop")])
  expect(pids).toContain(body)
  expect(shop.endings()).toEqual(["code [0]", "code [0]"])
  expect(shop.log().match(/stopped by \w+/g)).toEqual(["stopped by PM2", "stopped by PM2"])
})
