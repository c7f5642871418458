/**
 * Requests and answers, in the one form that serves both Node's server and Effect's router.
 */
import type * as Effect from "effect/Effect"
import type { Headers } from "./access.ts"

export interface Request {
  /** Still percent-encoded, with no prefix and no query. */
  readonly path: string
  readonly query: URLSearchParams
  readonly headers: Headers
  /** True if it is known to come from this machine. */
  readonly isLocal: boolean
}

export interface Reply {
  readonly status: number
  readonly body: string
  readonly headers: Readonly<Record<string, string>>
}

export type Endpoint = (request: Request) => Effect.Effect<Reply>

/** Not by `URL`, which would resolve the dots in a member's name. */
export const splitTarget = (target: string): Pick<Request, "path" | "query"> => {
  const [path] = target.split("?", 1)
  return { path, query: new URLSearchParams(target.slice(path.length)) }
}

export const reply = (status: number, type: string, body: string, headers?: Reply["headers"]): Reply => ({
  status,
  body,
  headers: {
    "content-type": `${type}; charset=utf-8`,
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(status === 401 ? { "www-authenticate": "Bearer" } : {}),
    ...headers
  }
})

export const text = (status: number, body: string, headers?: Reply["headers"]): Reply =>
  reply(status, "text/plain", `${body}\n`, headers)

export const json = (status: number, body: object): Reply =>
  reply(status, "application/json", `${JSON.stringify(body)}\n`)

export const unauthorized: Reply = text(401, "This needs the header Authorization: Bearer <token>")
