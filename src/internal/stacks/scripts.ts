/**
 * Finds the URL of a script that V8 knows only by a number.
 *
 * An exception names its script at once. The debugger would list them all, but that takes 0.1 s or more, which is too long
 * at a deadline, and turning it off again erases the coverage that the user's tests have collected.
 */
import type * as Inspector from "node:inspector"
import { post } from "./session.ts"

/** Lines and columns count from 0. */
export interface Position {
  readonly scriptId: string
  readonly lineNumber: number
  readonly columnNumber: number
}

/** By the script's number. */
const urls = new Map<string, string>()

/**
 * Calling a generator function runs only its parameters' defaults and patterns. With `null` for each, no default is used,
 * and a pattern throws before it reads anything.
 */
const throwInside = "function () { this(...Array(64).fill(null)).throw(0) }"

/** Learns the script of a generator function, by throwing into a new generator of it. */
export const traceScript = (
  session: Inspector.Session,
  { objectId }: Inspector.Runtime.RemoteObject,
  scriptId: string
): void => {
  if (urls.has(scriptId)) return
  post(session, "Runtime.enable")
  const { exceptionDetails } = post<Inspector.Runtime.CallFunctionOnReturnType>(session, "Runtime.callFunctionOn", {
    objectId,
    functionDeclaration: throwInside,
    silent: true
  })
  const frame = exceptionDetails?.stackTrace?.callFrames.find((frame) => frame.scriptId === scriptId)
  if (frame?.url) urls.set(frame.scriptId, frame.url)
}

export const urlOf = ({ scriptId }: Position): string | undefined => urls.get(scriptId)
