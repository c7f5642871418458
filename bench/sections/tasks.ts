/** Group and Throttle beside their peers, in time per task. */
import { alternate, type Entry, inWorker, type Plan } from "../harness/rounds.ts"
import type { Section, Verdict } from "../harness/section.ts"
import { figure, medianRatio, table, times } from "../report/figures.ts"
import type { Job, Work } from "../workers/work.ts"

interface Row {
  readonly label: string
  readonly entry: Entry
  /** For one that is too slow for the whole work. */
  readonly maxSize?: number
}

interface Comparison {
  readonly ours: Row
  /** A target is a ratio to the fastest of these. */
  readonly peers: ReadonlyArray<Row>
  /** The targets, by the kind of work. */
  readonly atMost: Partial<Record<Work, number>>
  readonly shown?: ReadonlyArray<Row>
  readonly callers?: number
  /** Whether a full garbage collection comes before each run. */
  readonly isCold?: boolean
}

const brief: Plan = { processes: 1, warmUps: 2, rounds: 5 }
const thorough: Plan = { processes: 3, warmUps: 2, rounds: 4 }

const works: ReadonlyArray<{ title: string; suffix: string; work: Work; size: number; quick?: number }> = [
  { title: "`setImmediate`, µs", suffix: "", work: "immediate", size: 100_000 },
  { title: "Synchronous, µs", suffix: ", synchronous tasks", work: "sync", size: 100_000, quick: 20_000 },
  { title: "1 ms, µs", suffix: ", tasks of 1 ms", work: "timer", size: 10_000, quick: 2000 }
]

const compare = ({ atMost, callers, isCold, ours, peers, shown = [] }: Comparison): Section => ({
  measure: async (effort) => {
    const rows = [ours, ...peers, ...shown]
    const node = isCold ? [process.execPath, "--expose-gc"] : undefined
    const header = ["Time per task"]
    const cells = rows.map(({ label }) => [label])
    const verdicts: Array<Verdict> = []
    for (const { quick, size, suffix, title, work } of works) {
      const limit = atMost[work]
      if (isCold && limit === undefined) continue
      const contenders = rows.map(({ entry, maxSize = Infinity }) =>
        inWorker(
          entry,
          { work, size: Math.min(effort.size(size, quick), maxSize), callers, isCold } satisfies Job,
          node
        )
      )
      const runs = await alternate(contenders, effort.plan(limit === undefined ? brief : thorough))
      const ratios = runs.map((samples) => medianRatio(runs[0], samples, "micros"))
      header.push(title, "Ratio")
      cells.forEach((cell, row) => cell.push(figure(runs[row], "micros"), row === 0 ? "" : times(ratios[row])))
      if (limit === undefined) continue
      const ratio = Math.max(...ratios.slice(1, 1 + peers.length))
      const peer = peers.map(({ label }) => label)[ratios.indexOf(ratio, 1) - 1]
      verdicts.push({ label: ours.label + suffix, peer, ratio, atMost: limit })
    }
    return { markdown: table(header, cells), verdicts }
  }
})

export const collections = compare({
  ours: { label: "`Group.forEach`", entry: ["group", "forEach"] },
  peers: [{ label: "`Effect.forEach`", entry: ["effectPeers", "forEach"] }],
  atMost: { immediate: 1.15, sync: 1.1 },
  shown: [
    { label: "p-map", entry: ["promisePeers", "pMap"] },
    { label: "a hand-written loop", entry: ["promisePeers", "loop"] }
  ]
})

export const options = compare({
  ours: { label: "`Group.forEach` with three options", entry: ["group", "withOptions"] },
  peers: [{ label: "`Effect.forEach` with the same three", entry: ["effectPeers", "withOptions"] }],
  atMost: { immediate: 0.7 }
})

const fastq: Row = { label: "fastq", entry: ["promisePeers", "fastq"] }
const fiberSet: Row = { label: "`FiberSet` and `Semaphore`", entry: ["effectPeers", "fiberSet"] }

export const forks = compare({
  ours: { label: "`Group.fork`", entry: ["group", "fork"] },
  peers: [
    fastq,
    { label: "p-queue", entry: ["promisePeers", "pQueue"] },
    { label: "p-limit", entry: ["promisePeers", "pLimit"] },
    fiberSet
  ],
  atMost: { immediate: 0.6 },
  shown: [{ label: "fastq, with callbacks", entry: ["promisePeers", "fastqCallbacks"] }]
})

export const coldForks = compare({
  ours: { label: "`Group.fork` after a full collection", entry: ["group", "fork"] },
  peers: [fastq, fiberSet],
  atMost: { immediate: 0.8 },
  isCold: true
})

export const streams = compare({
  ours: { label: "`Group.stream`", entry: ["group", "stream"] },
  peers: [{ label: "`Stream.mapEffect`", entry: ["effectPeers", "mapEffect"] }],
  atMost: { immediate: 0.5 }
})

export const slots = compare({
  ours: { label: "`Throttle.run`", entry: ["throttle", "slots"] },
  peers: [{ label: "`Semaphore.withPermits`", entry: ["effectPeers", "semaphore"] }],
  atMost: { immediate: 0.5 },
  callers: 1000
})

export const rates = compare({
  ours: { label: "`Throttle.run`, rate and priorities", entry: ["throttle", "rated"] },
  peers: [
    { label: "p-queue, rolling window", entry: ["promisePeers", "pQueueRolling"] },
    { label: "p-queue, fixed window", entry: ["promisePeers", "pQueueFixed"] }
  ],
  atMost: { immediate: 0.7 },
  shown: [{ label: "bottleneck", entry: ["promisePeers", "bottleneck"], maxSize: 100 }],
  callers: 1000
})
