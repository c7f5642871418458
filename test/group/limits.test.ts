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
