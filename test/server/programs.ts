import { randomUUID } from "node:crypto"
import { once } from "node:events"
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import * as Http from "node:http"
import * as Net from "node:net"
import path from "node:path"
import { onTestFinished } from "vitest"
import { blocksOf } from "../../scripts/blocks.ts"
import { findBinary } from "../support/binary.ts"
import { freePort, root, start } from "../support/process.ts"
import { until } from "./harness.ts"

export type Command = readonly [program: string, ...args: Array<string>]

/** A Node that seems to have renamed the private name in the variable RENAMED. */
export const onPublicApi: Command = [process.execPath, "--import", "./test/server/fixtures/renamed.ts"]

const source = "--conditions=effect-ensemble-source"

/** A runtime that is not installed has no command. */
export const bunAndDeno = (): ReadonlyArray<readonly [name: string, command: Command | undefined]> => {
  const [bun, deno] = [findBinary("bun"), findBinary("deno")]
  return [
    ["Bun", bun === undefined ? undefined : [bun, "--no-install", source]],
    ["Deno", deno === undefined ? undefined : [deno, "run", "-A", "--no-lock", "--cached-only", source]]
  ]
}

/** Keeps Bun and Deno off the network. */
export const quietRuntimes = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" }

const isListening = (port: number) =>
  new Promise<boolean>((resolve) => {
    const probe = Net.connect(port, "127.0.0.1")
    probe.on("connect", () => (probe.destroy(), resolve(true))).on("error", () => resolve(false))
  })

/** Starts a server that is to listen on `port`, and returns once it does. */
export const startServer = async ([program, ...args]: Command, port: number, env: Record<string, string> = {}) => {
  const service = start(program, args, { ...quietRuntimes, PORT: String(port), ...env })
  await until(() => {
    if (service.child.exitCode !== null) throw new Error(`The server has exited:\n${service.output()}`)
    return isListening(port)
  })
  const stop = async () => {
    service.child.kill("SIGTERM")
    await service.waitFor(/Stopping/)
  }
  return { ...service, port, stop }
}

/** Writes the first program under a heading of a page to a file, with a free port in place of 3000. */
export const extract = async (page: string, heading: string) => {
  const source = path.join(root, page)
  const line = readFileSync(source, "utf8").split("\n").indexOf(heading)
  const block = blocksOf(source).find((each) => each.line > line)
  if (line < 0 || block === undefined) throw new Error(`${page} has no program under "${heading}"`)
  const port = await freePort()
  // Inside the project, its imports resolve.
  const folder = path.join(root, ".cache", `program-${randomUUID()}`)
  const file = path.join(folder, "main.ts")
  mkdirSync(folder, { recursive: true })
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(file, block.code.replaceAll(/\b3000\b/g, String(port)))
  return { file, port }
}

/** Asks for `url` and reads nothing until the returned function is called, which gives the size of the whole body. */
export const beginDownload = async (port: number, url: string) => {
  const agent = new Http.Agent({ keepAlive: true })
  const [response] = await once(Http.get({ host: "127.0.0.1", port, path: url, agent }), "response")
  const body = (response as Http.IncomingMessage).on("error", () => {})
  return () => body.reduce((size: number, chunk: Buffer) => size + chunk.length, 0)
}
