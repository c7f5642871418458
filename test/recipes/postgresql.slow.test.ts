import { once } from "node:events"
import net from "node:net"
import { pipeline } from "node:stream"
import { describe, expect, it, onTestFinished } from "vitest"
import { type Edits, recipe } from "../docs/pages.ts"
import { hasPostgres, startPostgres } from "../support/postgres.ts"
import { freePort, startNode } from "../support/process.ts"

const patiently = { timeout: 30_000 }

/** Stands between the program and the database, so that the test can cut the line. */
const startLine = async (target: number) => {
  const sockets = new Set<net.Socket>()
  let isUp = true
  const server = net.createServer((socket) => {
    if (!isUp) return void socket.destroy()
    sockets.add(socket)
    pipeline(socket, net.connect(target, "127.0.0.1"), socket, () => sockets.delete(socket))
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => void server.close())
  const set = (up: boolean) => {
    isUp = up
    if (!up) for (const socket of sockets) socket.destroy()
  }
  return { server, set, port: (server.address() as net.AddressInfo).port }
}

const setUp = async (edits?: Edits) => {
  const postgres = await startPostgres()
  onTestFinished(postgres.stop)
  const line = await startLine(postgres.port)
  const port = await freePort()
  const env = { DATABASE_URL: postgres.url.replace(`:${postgres.port}`, `:${line.port}`), PORT: `${port}` }
  const app = startNode(recipe("postgresql", edits), [], env)
  const request = (path: string, method = "GET") =>
    fetch(`http://127.0.0.1:${port}${path}`, { method }).then(
      (response) => response.status,
      () => "no answer"
    )
  const readinessIs = (status: number) => expect.poll(() => request("/readyz"), patiently).toBe(status)
  const count = async (from: string) => Number(await postgres.query(`select count(*) from ${from}`))

  /** Places an order whose insert takes two seconds, and returns once that has begun. */
  const beginSlowOrder = async () => {
    await readinessIs(200)
    await postgres.query(`
      create function nap() returns trigger language plpgsql as 'begin perform pg_sleep(2); return new; end';
      create trigger nap after insert on orders for each row execute function nap()`)
    const status = request("/orders", "POST")
    await expect.poll(() => count("pg_stat_activity where wait_event = 'PgSleep'"), patiently).toBe(1)
    return { status }
  }
  return { app, line, request, readinessIs, count, beginSlowOrder }
}

describe.runIf(hasPostgres)("the recipe for PostgreSQL", () => {
  it("waits for the database at the start, and is unready during an outage", async () => {
    const { app, line, readinessIs, request } = await setUp()
    line.set(false)
    await once(line.server, "connection")
    expect(await request("/readyz")).toBe("no answer")
    line.set(true)
    await readinessIs(200)
    line.set(false)
    await readinessIs(503)
    line.set(true)
    await readinessIs(200)
    expect(await request("/orders", "POST")).toBe(201)
    app.child.kill("SIGTERM")
    expect((await app.exit).code).toBe(0)
  })

  it("commits the transaction that is under way at SIGTERM", async () => {
    const { app, beginSlowOrder, count } = await setUp()
    const { status } = await beginSlowOrder()
    app.child.kill("SIGTERM")
    expect(await status).toBe(201)
    expect((await app.exit).code).toBe(0)
    expect(await count("orders")).toBe(1)
  })

  it("rolls back one that outlasts the grace", async () => {
    const { app, beginSlowOrder, count } = await setUp({ "(Pool)))": "(Pool)), { grace: 1 })" })
    const { status } = await beginSlowOrder()
    app.child.kill("SIGTERM")
    expect(await status).not.toBe(201)
    expect((await app.exit).code).toBe(1)
    await expect
      .poll(() => count("pg_stat_activity where xact_start is not null and usename = user"), patiently)
      .toBe(1)
    expect(await count("orders")).toBe(0)
  })
})
