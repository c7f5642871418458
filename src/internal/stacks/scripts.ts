/**
 * Finds the URL of a script that V8 knows only by a number.
 *
 * V8 lists scripts only all at once, which takes 0.1 s or more: too long at a deadline. An exception names its script at
 * once, so that is tried first.
 */
import type * as Inspector from "node:inspector"
import { post, withSession } from "./session.ts"

/** Lines and columns count from 0. */
export interface Position {
  readonly scriptId: string
  readonly lineNumber: number
  readonly columnNumber: number
}

/** By the script's number. It is empty for a script that has none. */
const urls = new Map<string, string>()

/** Calling a generator function runs none of its code, unless a parameter has a default or a computed key. */
const inertParameters = /^[^(]*\([\w$\s,.:{}]*\)/

/** Learns the script of a generator function, by throwing into a new generator of it. */
export const traceScript = (
  session: Inspector.Session,
  { description: source = "", objectId }: Inspector.Runtime.RemoteObject,
  scriptId: string
): void => {
  if (urls.has(scriptId) || !inertParameters.test(source)) return
  post(session, "Runtime.enable")
  const { exceptionDetails } = post<Inspector.Runtime.CallFunctionOnReturnType>(session, "Runtime.callFunctionOn", {
    objectId,
    functionDeclaration: "function () { this().throw(0) }",
    silent: true
  })
  const frame = exceptionDetails?.stackTrace?.callFrames.find((frame) => frame.scriptId === scriptId)
  if (frame?.url) urls.set(frame.scriptId, frame.url)
}

const listScripts = (): void =>
  withSession((session) => {
    session.on("Debugger.scriptParsed", ({ params }) => urls.set(params.scriptId, params.url))
    post(session, "Debugger.enable")
  })

export const urlOf = ({ scriptId }: Position): string | undefined => {
  if (!urls.has(scriptId)) {
    urls.set(scriptId, "")
    listScripts()
  }
  return urls.get(scriptId) || undefined
}
