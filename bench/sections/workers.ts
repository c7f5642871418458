/** Consumers and batchers beside what Effect offers for the same work, and at ten times the size. */
import { alternate, inWorker } from "../harness/rounds.ts"
import type { Section, Verdict } from "../harness/section.ts"
import { count, figure, medianRatio, table, times } from "../report/figures.ts"
import type { Messages } from "../workers/consumers.ts"

export const workers: Section = {
  measure: async (effort) => {
    const size = effort.size(100_000, 20_000)
    const doing = (name: string, job?: Partial<Messages>) =>
      inWorker(["consumers", name], { work: "immediate", size, ...job } satisfies Messages)
    const plan = effort.plan({ processes: 2, warmUps: 2, rounds: 4 })
    const [consumer, loops, mapEffect, keyed, moreKeys, batcher, groupedWithin] = await alternate(
      [
        ...["consumer", "loops", "mapEffect", "keyed"].map((name) => doing(name)),
        doing("keyed", { keys: 10_000 }),
        ...["batcher", "groupedWithin"].map((name) => doing(name, { repeat: 5 }))
      ],
      plan
    )
    // The small size is done ten times a run, so that both are equally warm and do the same work in all.
    const [few, many] = await alternate([doing("consumer", { repeat: 10 }), doing("consumer", { size: size * 10 })], {
      processes: 1,
      warmUps: 1,
      rounds: 3
    })

    const comparisons = [
      ["`Actor.consumer`", consumer, "64 loops over `Queue.take`", loops, 3],
      ["`Actor.consumer`", consumer, "`Stream.mapEffect`", mapEffect, 0.7],
      ["`orderKey`, 1,000 keys", keyed, "the consumer without it", consumer, 1.5],
      ["`Actor.batcher`, size 100", batcher, "`Stream.groupedWithin`", groupedWithin, 1],
      [`a consumer of ${count(size * 10)} messages`, many, `${count(size)} messages`, few, 1.25],
      ["`orderKey`, 10,000 keys", moreKeys, "1,000 keys", keyed, 1.25]
    ] as const
    const verdicts: Array<Verdict> = []
    const rows = comparisons.map(([label, ours, other, theirs, atMost]) => {
      const ratio = medianRatio(ours, theirs, "micros")
      verdicts.push({ label: `${label}, beside ${other}`, ratio, atMost })
      return [label, figure(ours, "micros"), other, figure(theirs, "micros"), times(ratio)]
    })

    const long = effort.size(5_000_000, 500_000)
    const [heap] = await alternate(
      [inWorker(["consumers", "everNewKeys"], { size: long }, [process.execPath, "--expose-gc"])],
      { processes: 1, warmUps: 0, rounds: 1 }
    )
    const label = `the heap over ${count(long)} messages with ever new keys`
    const flat = { label, ratio: heap[0].last / heap[0].first, atMost: 1.1 }
    const memory = [label, figure(heap, "first"), figure(heap, "last"), times(flat.ratio)]
    return {
      markdown: [
        table(["Time per message", "µs", "Beside", "µs", "Ratio"], rows),
        table(["Live heap", "After a tenth, MB", "At the end, MB", "Ratio"], [memory])
      ].join("\n\n"),
      verdicts: [...verdicts, flat]
    }
  }
}
