/**
 * Reads how long a server asks to be left alone.
 */
import type * as Headers from "effect/http/Headers"

const decimal = (text: string): number => (/^\d+(\.\d+)?$/.test(text) ? Number(text) : NaN)

/** `Date.parse` finds a date in almost any text, so the shape is checked first. A date with no zone is in GMT. */
const httpDate = (text: string): number => {
  if (!/^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? .* \d\d:\d\d:\d\d /.test(text)) return NaN
  return Date.parse(/(GMT|UTC|[+-]\d{4})$/.test(text) ? text : `${text} GMT`)
}

export const hasRetryAfter = (headers: Headers.Headers): boolean =>
  headers["retry-after"] !== undefined || headers["retry-after-ms"] !== undefined

/** In milliseconds from `now`, or `undefined` if no header can be read. The more exact header wins. */
export const retryAfter = (headers: Headers.Headers, now: number): number | undefined => {
  const standard = headers["retry-after"]?.trim() ?? ""
  const exact = headers["retry-after-ms"]?.trim() ?? ""
  const readings = [decimal(exact), decimal(standard) * 1000, Math.max(0, httpDate(standard) - now)]
  return readings.find((millis) => !Number.isNaN(millis))
}
