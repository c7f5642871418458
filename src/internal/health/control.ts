/**
 * `POST /members/<path>/<command>`.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { type Command, type CommandError, pause, restart, resume, start, stop } from "../../Lifecycle.ts"
import { type Application, CurrentApplication } from "../lifecycle/index.ts"
import { draining } from "../server/drainSignal.ts"
import type { TokenCheck } from "./access.ts"
import { type Endpoint, json, text, unauthorized } from "./reply.ts"
import { errorText } from "./status.ts"

const commands = { start, stop, restart, pause, resume }
const route = /^\/members\/(.+)\/(start|stop|restart|pause|resume)$/

const statuses: Readonly<Record<CommandError["reason"], number>> = {
  Duplicate: 400,
  NotFound: 404,
  WrongState: 409,
  Busy: 409,
  Failed: 500,
  ShuttingDown: 503,
  TimedOut: 504
}

const decode = Option.liftThrowable(decodeURIComponent)

export const control = (application: Application, hasToken: TokenCheck): Endpoint =>
  Effect.fnUntraced(function* (request) {
    if (!hasToken(request.headers)) return unauthorized
    const match = route.exec(request.path)
    if (match === null) return text(404, "Expected /members/<path>/start, stop, restart, pause or resume")
    const path = Option.getOrUndefined(decode(match[1]))
    if (path === undefined) return text(400, "The member's path is not percent-encoded properly")
    const command = match[2] as Command

    yield* Effect.logInfo(`Health was asked to ${command} ${JSON.stringify(path)}`)
    return yield* commands[command](path).pipe(
      Effect.provideService(CurrentApplication, application),
      Effect.match({
        onSuccess: ({ warnings }) => json(200, { path, command, warnings: warnings.map(errorText) }),
        onFailure: ({ message, reason }) =>
          json(statuses[reason], { path, command, reason, message: errorText(message) })
      }),
      // The command may stop the very server that carries this request, whose drain would then wait for the answer.
      Effect.raceFirst(Effect.as(draining, json(202, { path, command })))
    )
  })
