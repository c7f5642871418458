/**
 * The options of `HttpThrottle.through`: their type, their checks and their defaults.
 */
import type * as Duration from "effect/Duration"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Check from "../shared/options.ts"
import { aThrottle, pauseLength, runRules } from "../throttle/arguments.ts"
import type { RunOptions } from "../throttle/types.ts"
import { hasRetryAfter } from "./retryAfter.ts"

/** The options of `HttpThrottle.through`. */
export interface Options {
  /** Gives the options of a request's call: its key, priority, weight and costs. The default key is the URL's origin. */
  readonly request?: ((request: HttpClientRequest) => RunOptions | undefined) | undefined
  /** How often a refused request is sent again. The default is 3. */
  readonly times?: number | undefined
  /** The longest pause, whatever the server asks for. The default is 1 hour. */
  readonly maxPause?: Duration.Input | undefined
  /** Picks the responses that ask the client to slow down. The default is a 429, or a 503 with `Retry-After`. */
  readonly isRefusal?: ((response: HttpClientResponse) => boolean) | undefined
  /**
   * For a caller that the throttle has admitted already, by `run` or `Throttle.acquire`. A request is then sent at once
   * and only once, and a refusal pauses the key that `request` gives, or else all.
   */
  readonly pauseOnly?: boolean | undefined
  /** Wraps the throttle's errors in an `HttpClientError` with a `TransportError`, so that the client keeps its type. */
  readonly failsWith?: "HttpClientError" | undefined
}

export interface Settings {
  readonly runOptions: (request: HttpClientRequest) => RunOptions
  readonly times: number
  readonly maxPause: number
  readonly isRefusal: (response: HttpClientResponse) => boolean
  readonly pauseOnly: boolean
  readonly wrapsErrors: boolean
}

const caller = "HttpThrottle.through"

const rules: Check.Rules<Options> = {
  request: Check.func,
  times: Check.integer(0),
  maxPause: pauseLength,
  isRefusal: Check.func,
  pauseOnly: Check.boolean,
  failsWith: Check.oneOf("HttpClientError")
}

const asksToWait = ({ headers, status }: HttpClientResponse): boolean =>
  status === 429 || (status === 503 && hasRetryAfter(headers))

/** A relative URL has none here. In a browser those all go to one origin, and elsewhere the client refuses them. */
const originOf = ({ url }: HttpClientRequest): string => (URL.canParse(url) ? new URL(url).origin : "")

export const read = (throttle: unknown, options: Options = {}): Settings => {
  Check.checkValue(caller, "throttle", throttle, aThrottle)
  Check.check(caller, options, rules)
  const { isRefusal = asksToWait, pauseOnly = false, times = pauseOnly ? 0 : 3 } = options
  if (pauseOnly && times > 0) {
    throw Check.invalid(caller, "times", times, "none beside pauseOnly: retry around the call that was admitted")
  }
  return {
    runOptions: (request) => {
      const given = options.request?.(request)
      if (given !== undefined) Check.checkValue(caller, "the result of request", given, Check.object)
      Check.check(caller, given, runRules, "request.")
      // A call that was admitted elsewhere need not have the origin for its key, and its pause would then hold nobody.
      return { ...given, key: given?.key ?? (pauseOnly ? undefined : originOf(request)) }
    },
    times,
    maxPause: Check.millis(options.maxPause, 3_600_000),
    isRefusal,
    pauseOnly,
    wrapsErrors: options.failsWith !== undefined
  }
}
