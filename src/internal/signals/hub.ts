/**
 * Decides whom a signal is for: a listener that has claimed it, a Lifecycle, or the main fiber.
 */
import * as Context from "effect/Context"
import { Applications } from "./applications.ts"
import type { Signal, SignalMap } from "./model.ts"

/** Where signals come from. `listen` gives the function that stops listening. */
export interface Wire {
  readonly listen: (signal: Signal, receive: () => void) => () => void
  readonly now: () => number
}

/** npm passes these on to its child, which has had them from the terminal already. */
const relayed: ReadonlyArray<Signal> = ["SIGINT", "SIGTERM"]
const echoMillis = 500

export class Hub {
  readonly applications: Applications = new Applications()
  /** The first signal that asked for a stop. */
  first: Signal | undefined
  /** Whether a signal has come twice, as it does under npm. */
  hasEchoed = false
  private readonly wire: Wire
  private labels: SignalMap = {}
  private fallback: ((signal: Signal) => void) | undefined
  private readonly claims = new Map<Signal, Set<(signal: Signal) => void>>()
  private readonly lines = new Map<Signal, () => void>()
  private readonly lastAt = new Map<Signal, number>()

  constructor(wire: Wire) {
    this.wire = wire
  }

  /** Makes `labels` the signals that ask for a stop. With no application, `fallback` gets them. */
  stopOn(labels: SignalMap, fallback?: (signal: Signal) => void): void {
    const affected = Object.keys({ ...this.labels, ...labels }) as Array<Signal>
    this.labels = labels
    this.fallback = fallback
    for (const signal of affected) this.rewire(signal)
  }

  /** Sends these signals to `listener`, and to no application, until the result is called. */
  claim(signals: ReadonlyArray<Signal>, listener: (signal: Signal) => void): () => void {
    for (const signal of signals) {
      this.claims.set(signal, (this.claims.get(signal) ?? new Set()).add(listener))
      this.rewire(signal)
    }
    return () => {
      for (const signal of signals) {
        this.claims.get(signal)!.delete(listener)
        this.rewire(signal)
      }
    }
  }

  receive(signal: Signal): void {
    const claims = [...(this.claims.get(signal) ?? [])]
    const now = this.wire.now()
    // Two requests to reload are two, however close: the file may have changed in between.
    if (
      (claims.length === 0 || relayed.includes(signal)) &&
      now - (this.lastAt.get(signal) ?? -Infinity) < echoMillis
    ) {
      this.hasEchoed = true
      return
    }
    this.lastAt.set(signal, now)
    for (const listener of claims) listener(signal)
    const label = this.labels[signal]
    if (claims.length > 0 || label === undefined) return

    const isFirst = this.first === undefined
    this.first ??= signal
    if (!this.applications.stop({ _tag: "Signal", signal, label }, isFirst)) this.fallback?.(signal)
  }

  private rewire(signal: Signal): void {
    const isWanted = this.labels[signal] !== undefined || (this.claims.get(signal)?.size ?? 0) > 0
    const line = this.lines.get(signal)
    if (isWanted === (line !== undefined)) return
    if (line === undefined) {
      this.lines.set(
        signal,
        this.wire.listen(signal, () => this.receive(signal))
      )
    } else {
      this.lines.delete(signal)
      line()
    }
  }
}

export const processHub = (): Hub =>
  new Hub({
    now: () => performance.now(),
    listen: (signal, receive) => {
      process.on(signal, receive)
      return () => void process.off(signal, receive)
    }
  })

/** Outside `runMain` and tests, it serves only those who claim a signal. */
export const CurrentHub = Context.Reference<Hub>("effect-ensemble/Signals", { defaultValue: processHub })
