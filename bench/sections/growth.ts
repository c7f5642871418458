/** How the time per item changes at ten times the size. */
import assert from "node:assert/strict"
import { once } from "node:events"
import { connect } from "node:net"
import { host } from "../harness/programs.ts"
import { alternate, type Contender, type Entry, inWorker, type Sample } from "../harness/rounds.ts"
import type { Section, Verdict } from "../harness/section.ts"
import { startWorker } from "../harness/worker.ts"
import { count, figure, medianRatio, table, times } from "../report/figures.ts"
import type { Job } from "../workers/work.ts"

interface Row {
  /** The label of each figure that a run gives. */
  readonly labels: Record<string, string>
  readonly small: number
  readonly quick?: number
  readonly contender: (size: number, repeat: number) => Contender
  /** It is not ours, and has no target. */
  readonly isFloor?: boolean
}

const atMost = 1.25

/** The small size is done ten times a run, so that both sizes are equally warm and do the same work in all. */
const grow = (rows: ReadonlyArray<Row>): Section => ({
  measure: async (effort) => {
    const verdicts: Array<Verdict> = []
    const cells: Array<Array<string>> = []
    for (const { contender, isFloor, labels, quick, small } of rows) {
      const size = effort.size(small, quick)
      const plan = effort.plan({ processes: 2, warmUps: 2, rounds: 4 })
      const [few, many] = await alternate([contender(size, 10), contender(size * 10, 1)], plan)
      for (const [name, label] of Object.entries(labels)) {
        const verdict = { label: `${label}, at ten times the size`, ratio: medianRatio(many, few, name), atMost }
        if (!isFloor) verdicts.push(verdict)
        const sizes = `${count(size)} to ${count(size * 10)}`
        cells.push([label, sizes, figure(few, name), figure(many, name), times(verdict.ratio)])
      }
    }
    return { markdown: table(["Time per item", "Sizes", "Small, µs", "Large, µs", "Ratio"], cells), verdicts }
  }
})

const doing = (entry: Entry, callers?: number) => (size: number, repeat: number) =>
  inWorker(entry, { work: "immediate", size, repeat, callers } satisfies Job)

/** The same number of calls at each size, from so many fibers that all but 64 of them wait. */
const contending = (entry: Entry) => (callers: number, repeat: number) =>
  inWorker(entry, { work: "immediate", size: callers * repeat * 20, callers } satisfies Job)

export const growth = grow([
  {
    labels: { micros: "tasks of `Group.forEach`" },
    small: 100_000,
    quick: 10_000,
    contender: doing(["group", "forEach"])
  },
  {
    labels: { micros: "tasks of `Effect.forEach`" },
    small: 100_000,
    quick: 10_000,
    contender: doing(["effectPeers", "forEach"]),
    isFloor: true
  },
  { labels: { micros: "tasks of `Group.fork`" }, small: 100_000, quick: 10_000, contender: doing(["group", "fork"]) },
  {
    labels: { micros: "tasks of `Group.stream`" },
    small: 100_000,
    quick: 10_000,
    contender: doing(["group", "stream"])
  },
  { labels: { micros: "calls through a Throttle's queue" }, small: 1000, contender: contending(["throttle", "slots"]) },
  {
    labels: { micros: "calls through a hand-written queue" },
    small: 1000,
    contender: contending(["effectPeers", "bareQueue"]),
    isFloor: true
  },
  {
    labels: { micros: "idle keys of a Throttle" },
    small: 10_000,
    quick: 2000,
    contender: doing(["throttle", "keyed"], 1000)
  },
  { labels: { micros: "waiters of a Throttle" }, small: 10_000, quick: 2000, contender: doing(["throttle", "slots"]) },
  {
    labels: { micros: "waiting keys of a Throttle" },
    small: 10_000,
    quick: 2000,
    contender: doing(["throttle", "keyed"])
  },
  {
    labels: { micros: "waiters of a hand-written queue" },
    small: 10_000,
    quick: 2000,
    contender: doing(["effectPeers", "bareQueue"]),
    isFloor: true
  }
])

export const members = grow(
  Object.entries({ merged: "merged subsystems", inOrder: "subsystems in order", actors: "actors" }).map(
    ([name, label]) => ({
      labels: { start: `${label}, start`, stop: `${label}, stop` },
      small: 1000,
      contender: doing(["members", name])
    })
  )
)

/** Sends one request, and gives all that the server has sent by the time that it closes the connection. */
const openConnection = async (port: number, path: string) => {
  const socket = connect(port, host).setEncoding("latin1")
  await once(socket, "connect")
  socket.write(`GET ${path} HTTP/1.1\r\nHost: ${host}\r\n\r\n`)
  return { received: socket.toArray().then((chunks) => chunks.join("")) }
}

const draining =
  (path: string) =>
  (size: number, repeat: number): Contender =>
  async () => {
    const worker = await startWorker("connections")
    const run = async () => {
      const sum = { micros: 0, cpuMicros: 0 }
      for (let i = 0; i < repeat; i++) {
        const port = await worker.call<number>("listen", size)
        const opened = []
        while (opened.length < size) opened.push(await openConnection(port, path))
        const { cpuMicros, micros } = await worker.call<Sample>("drain")
        for (const { received } of opened) assert.match(await received, /^HTTP\/1\.1 200 [^]*\r\n\r\nhello$/)
        sum.micros += micros / (size * repeat)
        sum.cpuMicros += cpuMicros / (size * repeat)
      }
      return sum
    }
    return { run, stop: () => worker.stop() }
  }

export const connections = grow([
  {
    labels: { micros: "connections with a request", cpuMicros: "connections with a request, CPU time" },
    small: 500,
    quick: 200,
    contender: draining("/held")
  },
  { labels: { cpuMicros: "idle connections, CPU time" }, small: 500, quick: 200, contender: draining("/") }
])
