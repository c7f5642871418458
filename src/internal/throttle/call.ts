/**
 * One `run`, from its arrival to its end.
 */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { RunOptions } from "../../Throttle.ts"
import type { Key, Lane } from "./key.ts"
import type { Link, List } from "../shared/list.ts"
import type { Entry } from "./rollingWindow.ts"

export interface Owner {
  report(call: Call, actual: number): void
}

export class Call {
  readonly owner: Owner
  readonly name: string | undefined
  readonly priority: number
  readonly weight: number
  cost: number

  state: "new" | "waiting" | "running" | "ended" = "new"
  /** When it began to wait, and later when it began to run. */
  since = 0
  /** These two are set on arrival. */
  key!: Key
  callback!: (next: Effect.Effect<unknown, unknown, unknown>) => void
  body: Effect.Effect<unknown, unknown, unknown>

  /** What it takes of the shared slots and of its key's: its weight, less what it borrows. */
  slots: number
  keySlots: number
  /** Its latest entries in the shared rates and in its key's. */
  spent: Entry | undefined = undefined
  keySpent: Entry | undefined = undefined
  /** How often the adaptive limit had been lowered when it started. */
  round = 0

  /** Its places while it waits: its neighbours in the order of arrival, and its lanes. */
  previous: Call | undefined = undefined
  next: Call | undefined = undefined
  lane: Lane | undefined = undefined
  inLane: Link<Call> | undefined = undefined
  express: Lane | undefined = undefined

  /** The call, of any throttle, inside which it was made. */
  outer: Call | undefined
  /** While it waits: the running call whose slots it has applied for, and its place among the applicants. */
  host: Call | undefined = undefined
  application: Link<Call> | undefined = undefined
  /** The call whose slots it has, or is next to have. */
  lender: Call | undefined = undefined
  /** While it runs: the nested calls that wait, and the running one that has its slots. */
  applicants: List<Call> | undefined = undefined
  borrower: Call | undefined = undefined

  private readonly fiber: Fiber.Fiber<unknown, unknown>
  private context: Context.Context<never>

  constructor(
    owner: Owner,
    fiber: Fiber.Fiber<unknown, unknown>,
    body: Effect.Effect<unknown, unknown, unknown>,
    options: RunOptions | undefined
  ) {
    this.owner = owner
    this.fiber = fiber
    this.context = fiber.context
    this.body = body
    this.name = options?.key?.toString()
    this.priority = options?.priority ?? 0
    this.weight = this.slots = this.keySlots = options?.weight ?? 1
    this.cost = options?.cost ?? 1
    this.outer = fiber.getRef(CurrentCall)
  }

  /** Makes it the innermost call of its fiber, until `leave`. */
  enter(): void {
    this.fiber.setContext(Context.add(this.context, CurrentCall, this))
  }

  leave(): void {
    this.fiber.setContext(this.context)
    // Calls that each fork the next must not keep all the earlier ones alive.
    this.context = Context.empty()
    while (this.outer?.state === "ended") this.outer = this.outer.outer
  }

  /** Runs its caller on, before it returns. */
  resume(next: Effect.Effect<unknown, unknown, unknown>): void {
    try {
      this.callback(next)
    } catch (error) {
      throwLater(error)
    }
  }
}

/** The innermost call. A fiber that was forked inside it may outlive it. */
export const CurrentCall: Context.Reference<Call | undefined> = Context.Reference<Call | undefined>(
  "effect-ensemble/Throttle/CurrentCall",
  { defaultValue: () => undefined }
)

/** Leaves to the runtime what the observer of a caller's fiber has thrown, so that it stops no other call. */
export const throwLater = (error: unknown): void =>
  queueMicrotask(() => {
    throw error
  })
