import { expect, it } from "@effect/vitest"
import { grow } from "./random/program.ts"
import { run } from "./random/run.ts"
import { range } from "./support.ts"

const seeds = Number(process.env.GROUP_SEEDS ?? 1500)

it(
  `${seeds} random programs of forks, joins, keys and throttles keep their limits, end, and lose no error`,
  () => {
    const found = range(seeds).flatMap((seed) => run(grow(seed)).map((fault) => `seed ${seed}: ${fault}`))
    expect(found.slice(0, 10)).toEqual([])
  },
  40 * seeds
)

it("so do the programs that have shown rare faults", () => {
  const rare = [8192, 10_118, 13_711, 14_358, 16_704, 20_719, 34_286, 50_090, 72_692]
  expect(rare.flatMap((seed) => run(grow(seed)).map((fault) => `seed ${seed}: ${fault}`))).toEqual([])
})
