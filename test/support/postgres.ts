/**
 * A real PostgreSQL for tests. It listens on loopback only, asks for no password, and keeps its data in a temporary folder.
 */
import { execFile, execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { chownSync, existsSync, mkdtempSync, readdirSync, realpathSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import path from "node:path"
import { promisify } from "node:util"
import { findBinary } from "./binary.ts"
import { freePort } from "./process.ts"

const host = "127.0.0.1"
const username = "test"
const database = "postgres"

/** Debian keeps the server's programs off the PATH, in a folder for each version. */
const findInitdb = () => {
  const debian = "/usr/lib/postgresql"
  const versions = existsSync(debian) ? readdirSync(debian).toSorted((a, b) => Number(b) - Number(a)) : []
  return versions.map((version) => path.join(debian, version, "bin/initdb")).find(existsSync) ?? findBinary("initdb")
}

const initdb = findInitdb()

/** For `describe.runIf`. */
export const hasPostgres = initdb !== undefined

const program = (name: string) => path.join(path.dirname(realpathSync(initdb!)), name)

/** PostgreSQL refuses to run as root. */
const account = () => {
  const idOfNobody = (flag: string) => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }))
  return process.getuid?.() === 0 ? { uid: idOfNobody("-u"), gid: idOfNobody("-g") } : undefined
}

const run = promisify(execFile)

/** Starts an empty server on a free port. Call `stop` when done, as in `onTestFinished(postgres.stop)`. */
export const startPostgres = async () => {
  const folder = mkdtempSync(path.join(tmpdir(), "postgres-"))
  const owner = account()
  if (owner !== undefined) chownSync(folder, owner.uid, owner.gid)
  const options = { ...owner, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: "C" } }
  await run(program("initdb"), ["-D", "data", "-U", username, "-A", "trust", "-E", "UTF8", "--no-sync"], options)

  const port = await freePort()
  const settings = [`listen_addresses=${host}`, `port=${port}`, "unix_socket_directories=", "fsync=off"]
  const child = spawn(program("postgres"), ["-D", "data", ...settings.flatMap((setting) => ["-c", setting])], {
    ...options,
    stdio: ["ignore", "ignore", "pipe"]
  })
  const closed = once(child, "close").finally(() => rmSync(folder, { recursive: true, force: true }))
  let output = ""
  await new Promise<void>((resolve, reject) => {
    child.stderr.setEncoding("utf8").on("data", (text) => {
      output += text
      if (output.includes("ready to accept connections")) resolve()
    })
    closed.then(() => reject(new Error(`postgres ended before it was ready:\n${output}`)), reject)
  })

  const url = `postgres://${username}@${host}:${port}/${database}`
  return {
    host,
    port,
    username,
    database,
    url,
    /** Runs SQL on a connection of its own. It gives a line for each row, with `|` between the columns. */
    query: async (sql: string) => {
      const { stdout } = await run(program("psql"), ["-XqAt", "-v", "ON_ERROR_STOP=1", "-c", sql, url])
      return stdout.split("\n").filter((line) => line !== "")
    },
    stop: async () => {
      child.kill("SIGQUIT")
      await closed
    }
  }
}
