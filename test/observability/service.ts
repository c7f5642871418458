/** Has three handlers that never end, prints its stacks, and stops. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as Actor from "effect-ensemble/Actor"
import * as Lifecycle from "effect-ensemble/Lifecycle"
import { handle } from "./stuck.ts"

const App = Actor.layer(Actor.consumer("invoices", { take: Stream.range(1, 3), handle, concurrency: 3 }))

const print = Lifecycle.stacks.pipe(
  Effect.delay(10),
  Effect.repeat({ until: (stacks) => stacks.some(({ count }) => count === 3) }),
  Effect.map((stacks) => console.log(`stacks ${JSON.stringify(stacks)}`))
)

void Effect.runPromiseExit(Lifecycle.use(App, print, { grace: 10 }))
