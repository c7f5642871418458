/**
 * One request's way through a throttle: it is admitted and sent, and after a refusal it pauses its key and goes again.
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as HttpBody from "effect/http/HttpBody"
import { HttpClientError, isHttpClientError, StatusCodeError, TransportError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import type { Throttle } from "../throttle/types.ts"
import type { Settings } from "./options.ts"
import { retryAfter } from "./retryAfter.ts"

/** For a refusal that does not say how long to wait. */
const defaultPause = 1000

/** A stream or an iterator may be used up by the first try, and the second would then send an empty or a partial body. */
const canSendTwice = (body: HttpBody.HttpBody): boolean =>
  body._tag === "Raw"
    ? !(
        body.body instanceof ReadableStream ||
        Predicate.hasProperty(body.body, Symbol.asyncIterator) ||
        Predicate.hasProperty(body.body, "next")
      )
    : body._tag !== "Stream"

/** `filterStatusOk` puts the response into an error. */
const responseOf = (answer: Exit.Exit<HttpClientResponse, unknown>): HttpClientResponse | undefined => {
  if (answer._tag === "Success") return answer.value
  const error = Option.getOrUndefined(Exit.findErrorOption(answer))
  return isHttpClientError(error) && !Exit.hasDies(answer) ? error.response : undefined
}

/** Opens the body and closes it unread, which frees its connection however long the body is. */
const discard = (response: HttpClientResponse): Effect.Effect<void> =>
  Effect.suspend(() => Stream.toPull(response.stream)).pipe(Effect.scoped, Effect.ignoreCause)

export const send = <E, R, ThrottleE>(
  throttle: Throttle<ThrottleE>,
  settings: Settings,
  request: HttpClientRequest,
  exchange: Effect.Effect<HttpClientResponse, E, R>
): Effect.Effect<HttpClientResponse, E | ThrottleE | HttpClientError, R> => {
  const runOptions = settings.runOptions(request)

  const pauseFor = ({ headers }: HttpClientResponse) =>
    Effect.flatMap(Clock.currentTimeMillis, (now) =>
      throttle.pause(Math.min(retryAfter(headers, now) ?? defaultPause, settings.maxPause), runOptions.key)
    )

  const ownError = (cause: ThrottleE) =>
    settings.wrapsErrors ? new HttpClientError({ reason: new TransportError({ request, cause }) }) : cause

  const attempt = (triesLeft: number): Effect.Effect<HttpClientResponse, E | ThrottleE | HttpClientError, R> => {
    let answer: Exit.Exit<HttpClientResponse, E> | undefined
    let refusal: HttpClientResponse | undefined

    const call = Effect.gen(function* () {
      answer = yield* Effect.exit(exchange)
      const response = responseOf(answer)
      if (response === undefined || !settings.isRefusal(response)) return yield* answer
      refusal = response
      // The pause begins before the slot is free, so that no call which waits for the slot slips through.
      yield* pauseFor(response)
      yield* answer
      // An adaptive limit must see a refusal as an error, also where the client does not make it one.
      return yield* new HttpClientError({ reason: new StatusCodeError({ request, response }) })
    })

    return (settings.pauseOnly ? call : throttle.run(call, runOptions)).pipe(
      Effect.onInterrupt(() => (refusal === undefined ? Effect.void : discard(refusal))),
      Effect.catch((error) => {
        if (refusal !== undefined && triesLeft > 0)
          return Effect.flatMap(discard(refusal), () => attempt(triesLeft - 1))
        // What the server has answered goes to the caller, even if the throttle has failed since.
        return answer ?? Effect.fail(ownError(error as ThrottleE))
      })
    )
  }

  return attempt(canSendTwice(request.body) ? settings.times : 0)
}
