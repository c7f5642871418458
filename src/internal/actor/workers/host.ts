/**
 * All that a worker and its actor's run know of each other.
 */
import type * as Context from "effect/Context"
import type * as Fiber from "effect/Fiber"
import type { AnyCause } from "../../shared/causes.ts"
import type { Flag, Pulse } from "../../shared/flag.ts"
import type { OrderKey } from "../../shared/keyOrder.ts"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

/** One run of an actor, as its worker sees it. */
export interface Host {
  readonly path: string
  /** What stands for the path in metrics. */
  readonly label: string
  readonly metricsContext: Context.Context<never>
  /** Set when the worker is asked to return. */
  readonly stopping: Flag
  /** Set when its time is up. */
  readonly forced: Flag
  /** Whether the actor is being stopped, so that an interruption of the worker is reported as forced. */
  readonly isStopAsked: boolean
  readonly hold: {
    /** Whether it is paused, or about to be. */
    readonly isOn: boolean
    readonly changed: Pulse
    /** Makes a pause wait until `ended` is set. */
    awaitTake(ended: Flag): void
  }
  readonly graceMillis: number
  /** How long interrupted work may take to clean up. */
  readonly cleanupMillis: number
  /** Logs and publishes an error that is no failure of the actor. */
  warn(cause: AnyCause, message: string): void
  /** Records a failure beside the one that the worker will end with. */
  failed(cause: AnyCause): void
  /** Counts messages that were dropped. */
  cut(count: number): void
  /** The worker will fail with `cause` once its handlers have `ended`. */
  failing(cause: AnyCause, ended: Flag): void
  /** Records that `subject` was interrupted, because its time was up. */
  forcedLate(subject: string): void
  /** Records that `subject` is left running, until it has `ended`. */
  abandon(subject: string, ended: Flag): void
  attach(view: View): void
}

/** How much a worker has in hand, and has done in this run. A batch or a scheduled call counts as one. */
export interface Load {
  readonly running: number
  readonly waitingForKey: number
  /** The messages that were taken, and whose handler has not begun. */
  readonly held: number
  readonly handled: number
  readonly failed: number
}

/** A worker, as its run sees it. */
export interface View {
  /** In milliseconds since the epoch, while a scheduled worker waits for its time. */
  readonly nextRunAt: number | undefined
  /** Whether interrupting it would cut no work short. */
  readonly isIdle: boolean
  load(): Load
  /** The fibers of its handlers, and those of its source that are taking or acknowledging. */
  fibers(): Array<AnyFiber>
  /** The messages that wait for their key. One has a fiber only if its source wraps the handler. */
  keyWaiters(): Array<{ readonly key: OrderKey; readonly fiber: AnyFiber | undefined }>
}

/** The Queue that a worker takes from. */
export interface Backlog {
  readonly queue: object
  /** How many messages it holds. For one that was shut down, how many it held when this was last asked. */
  size(): number
}
