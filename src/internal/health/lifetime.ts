/**
 * Decides when Health's own server closes.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { Application } from "../lifecycle/index.ts"

/** What has outlived its Layer. In a start that is tried again, it must give its port to the next. */
const leftOver = new WeakMap<Application, Array<Scope.Closeable>>()

/**
 * Gives a Scope that closes after everything else, so that Health shows the stop and the rollback of a start. While the
 * application runs, it closes with the current Scope.
 */
export const lastScopeToClose: (application: Application) => Effect.Effect<Scope.Scope, never, Scope.Scope> =
  Effect.fnUntraced(function* (application) {
    const earlier = leftOver.get(application) ?? []
    leftOver.set(application, earlier)
    for (const scope of earlier.splice(0)) yield* Scope.close(scope, Exit.void)

    const scope = Scope.forkUnsafe(application.finalScope)
    yield* Effect.addFinalizer(() =>
      application.phase === "running" ? Scope.close(scope, Exit.void) : Effect.sync(() => earlier.push(scope))
    )
    return scope
  })
