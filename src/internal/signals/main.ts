/**
 * Runs the main fiber of a process: signals and uncaught errors in, the exit code out.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"
import { CurrentHost } from "../lifecycle/host.ts"
import * as Options from "../shared/options.ts"
import { exitCodeOf } from "./exitCode.ts"
import { CurrentHub, processHub } from "./hub.ts"
import type { Options as MainOptions } from "./model.ts"
import { checkSignalMap, defaultSignals } from "./names.ts"
import { flush } from "./output.ts"

const exitCodeRule = Options.rule(
  "an integer from 0 to 255",
  (code) => Options.integer(0).accepts(code) && (code as number) <= 255
)

const rules: Options.Rules<MainOptions> = {
  signals: Options.object,
  exitCode: Options.func,
  uncaught: Options.boolean,
  disableErrorReporting: Options.boolean
}

/** The longest wait for npm's copy of a Ctrl+C, which would kill a process that has stopped listening. */
const echoMillis = 200

/** Reporting an uncaught error can raise the next, as it does when nobody reads the output any more. */
const reportedCrashes = 10

class Main {
  private readonly hub = processHub()
  private options: MainOptions = {}
  private fiber: Fiber.Fiber<unknown, unknown> | undefined
  private isInterrupted = false
  private isEnding = false
  private crashes = 0

  /** `effect`, in reach of signals. Bad options fail it before it starts. */
  connect<A, E>(effect: Effect.Effect<A, E>, options: MainOptions | undefined): Effect.Effect<A, E> {
    return Effect.suspend(() => {
      Options.checkValue("Signals.runMain", "the effect", effect, Options.effect)
      Options.check("Signals.runMain", options, rules)
      checkSignalMap("Signals.runMain", options?.signals)
      this.options = options ?? {}
      this.hub.stopOn(options?.signals ?? defaultSignals, () => this.interruptOrAbandon())
      if (options?.uncaught !== false) process.on("uncaughtException", this.crash).on("unhandledRejection", this.crash)
      return effect.pipe(
        Effect.provideService(CurrentHub, this.hub),
        Effect.provideService(CurrentHost, this.hub.applications)
      )
    })
  }

  watch(fiber: Fiber.Fiber<unknown, unknown>): void {
    this.fiber = fiber
    fiber.addObserver((exit) => this.end(exit))
  }

  private readonly crash = (error: unknown): void => {
    if (++this.crashes > reportedCrashes) return
    const cause = Cause.die(error)
    const applications = [...this.hub.applications.listening]
    if (applications.length === 0) {
      Effect.runFork(Effect.logError("Uncaught error", cause))
      this.fiber!.interruptUnsafe()
    }
    for (const application of applications) application.failUncaught(error)
  }

  private interruptOrAbandon(): void {
    if (this.isEnding) return
    if (this.isInterrupted) {
      Effect.runFork(Effect.logError("The program has not ended since the last signal, and was abandoned"))
      return this.end(undefined)
    }
    this.isInterrupted = true
    this.fiber!.interruptUnsafe()
  }

  private exitCode(exit: Exit.Exit<unknown, unknown> | undefined): number {
    const ending = { exit, signal: this.hub.first, forced: this.hub.applications.hasForced, uncaught: this.crashes > 0 }
    try {
      const code = this.options.exitCode?.(ending) ?? exitCodeOf(ending)
      Options.checkValue("Signals.runMain", "the result of exitCode", code, exitCodeRule)
      return code
    } catch (defect) {
      Effect.runFork(Effect.logError(Cause.die(defect)))
      return 1
    }
  }

  private disconnect(): void {
    this.hub.stopOn({})
    process.off("uncaughtException", this.crash).off("unhandledRejection", this.crash)
  }

  private end(exit: Exit.Exit<unknown, unknown> | undefined): void {
    if (this.isEnding) return
    this.isEnding = true
    const { hub } = this
    const early = hub.first === undefined && !hub.applications.hasAnyListened ? this.exitCode(exit) : undefined
    // A plain effect that succeeded ends as any Node program does: when nothing is left to do.
    if (early === 0) return this.disconnect()
    const expectsEcho = hub.first === "SIGINT" && !hub.hasEchoed && process.env.npm_lifecycle_event !== undefined
    // Node reports a rejection only after the turn that raised it, which may have been that of the last close.
    setTimeout(() => void this.exit(early ?? this.exitCode(exit)), expectsEcho ? echoMillis : 0)
  }

  private async exit(code: number): Promise<void> {
    await Promise.all([flush(process.stdout), flush(process.stderr)])
    this.disconnect()
    process.exit(code)
  }
}

export const runMain = <A, E>(effect: Effect.Effect<A, E>, options: MainOptions | undefined): void => {
  const main = new Main()
  Runtime.makeRunMain(({ fiber }) => main.watch(fiber))(main.connect(effect, options), {
    disableErrorReporting: options?.disableErrorReporting
  })
}
