/**
 * A session with V8's inspector. It is within this process: it opens no port, and it answers before `post` returns.
 */
import type * as Inspector from "node:inspector"
import { nodeProcess, orUndefined } from "./node.ts"

/** Unset where there is no inspector, or if `use` throws. */
export const withSession = <A>(use: (session: Inspector.Session) => A): A | undefined =>
  orUndefined(() => {
    const process = nodeProcess()
    if (process === undefined) return undefined
    const session = new (process.getBuiltinModule("node:inspector").Session)()
    session.connect()
    try {
      return use(session)
    } finally {
      // This releases the objects that it has seen.
      session.disconnect()
    }
  })

export const post = <A>(session: Inspector.Session, method: string, parameters?: object): A => {
  let answer: object | undefined
  session.post(method, parameters, (_, result) => (answer = result))
  if (answer === undefined) throw new Error(`No answer to ${method}`)
  return answer as A
}
