import * as HttpThrottle from "effect-ensemble/HttpThrottle"
import type { Throttle, ThrottleError } from "effect-ensemble/Throttle"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientError } from "effect/http/HttpClientError"
import type { Scope } from "effect/Scope"
import { expectTypeOf } from "vitest"

declare const client: HttpClient
declare const custom: HttpClient.With<"mine", Scope>
declare const endless: Throttle
declare const bounded: Throttle<ThrottleError>
declare const anyOptions: HttpThrottle.Options

// The client gains the errors of the throttle, and no other.
expectTypeOf(client.pipe(HttpThrottle.through(endless))).toEqualTypeOf<HttpClient.With<HttpClientError>>()
expectTypeOf(custom.pipe(HttpThrottle.through(endless, anyOptions))).toEqualTypeOf<HttpClient.With<"mine", Scope>>()
expectTypeOf(custom.pipe(HttpThrottle.through(bounded, { request: ({ url }) => ({ key: url }) }))).toEqualTypeOf<
  HttpClient.With<"mine" | ThrottleError, Scope>
>()
expectTypeOf(HttpThrottle.through(custom, bounded)).toEqualTypeOf<HttpClient.With<"mine" | ThrottleError, Scope>>()

expectTypeOf(client.pipe(HttpThrottle.through(bounded, { failsWith: "HttpClientError" }))).toExtend<HttpClient>()
expectTypeOf(HttpThrottle.through(custom, bounded, anyOptions)).toEqualTypeOf<
  HttpClient.With<"mine" | ThrottleError | HttpClientError, Scope>
>()

// @ts-expect-error a misspelt option
void HttpThrottle.through(endless, { time: 1 })
