/**
 * What a member has been through: its runs, warnings, counts and timings, for the status and the Report.
 */
import type * as Exit from "effect/Exit"
import type { AnyCause } from "../../shared/causes.ts"
import type { Ending, Problem, Run } from "../model.ts"

/** How many runs and warnings a member remembers. */
const memory = 16

const remember = <A>(list: Array<A>, item: A): void => {
  if (list.push(item) > memory) list.shift()
}

interface Facts {
  ending: Ending
  lastFailure: AnyCause | undefined
  startedAt: number | undefined
  startMillis: number | undefined
  stopMillis: number | undefined
  restarts: number
  cut: number
  warningCount: number
}

export class History {
  readonly #facts: Facts = {
    ending: "skipped",
    lastFailure: undefined,
    startedAt: undefined,
    startMillis: undefined,
    stopMillis: undefined,
    restarts: 0,
    cut: 0,
    warningCount: 0
  }
  readonly #runs: Array<Run> = []
  readonly #warnings: Array<unknown> = []
  /** By the monotonic clock and by the calendar. */
  private runBeganAt = { now: 0, date: 0 }

  get facts(): Readonly<Facts> {
    return this.#facts
  }

  get runs(): ReadonlyArray<Run> {
    return this.#runs
  }

  get warnings(): ReadonlyArray<unknown> {
    return this.#warnings
  }

  activated(): void {
    this.#facts.stopMillis = undefined
    this.#facts.ending = "stopped"
  }

  runBegan(now: number, date: number): void {
    this.runBeganAt = { now, date }
    this.#facts.startedAt = date
    this.#facts.ending = "stopped"
  }

  /** Gives the time that the start took. */
  becameReady(now: number): number {
    return (this.#facts.startMillis = now - this.runBeganAt.now)
  }

  runEnded(date: number, exit: Exit.Exit<unknown, unknown>): void {
    remember(this.#runs, { startedAt: this.runBeganAt.date, endedAt: date, exit })
  }

  /** A failure of a run or of a check, which need not be the member's end. */
  sawFailure(cause: AnyCause): void {
    this.#facts.lastFailure = cause
  }

  endedByItself(failure: AnyCause | undefined): void {
    this.#facts.ending = failure === undefined ? "completed" : "failed"
    this.#facts.lastFailure = failure ?? this.#facts.lastFailure
  }

  hadProblem({ cause, kind }: Problem): void {
    if (this.#facts.ending !== "abandoned") this.#facts.ending = kind
    this.#facts.lastFailure = cause
  }

  stopTook(millis: number): void {
    this.#facts.stopMillis = millis
  }

  restarted(): void {
    this.#facts.restarts++
  }

  countCut(count: number): void {
    this.#facts.cut += count
  }

  warned(error: unknown): void {
    remember(this.#warnings, error)
    this.#facts.warningCount++
  }
}
