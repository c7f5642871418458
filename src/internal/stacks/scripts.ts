/**
 * Finds the file of a script that V8 knows only by a number.
 *
 * V8 lists scripts only all at once, which takes 0.1 s or more: too long at a deadline. An exception names its script at
 * once, so that is tried first.
 */
import type * as Inspector from "node:inspector"
import { readFile } from "./node.ts"
import { post, withSession } from "./session.ts"
import { fileOf } from "./sourceMaps.ts"

/** Lines and columns count from 0. */
export interface Position {
  readonly scriptId: string
  readonly lineNumber: number
  readonly columnNumber: number
}

export interface Script {
  readonly file: string
  /** Unset if it has none, or if the file has it. */
  readonly sourceMapURL: string | undefined
}

const scripts = new Map<string, Script | undefined>()

/** Calling a generator function runs none of its code, unless a parameter has a default or a computed key. */
const inertParameters = /^[^(]*\([\w$\s,.:{}]*\)/

/** False where a loader or a test runner has rewritten the file. Node's own stripping of types only leaves blanks. */
const fileHas = (file: string, source: string, { columnNumber, lineNumber }: Position): boolean => {
  const text = readFile(file) ?? ""
  const start = text.split("\n", lineNumber).reduce((offset, line) => offset + line.length + 1, columnNumber)
  const fromParameters = source.slice(source.indexOf("("))
  return fromParameters.split("").every((character, index) => character === text[start + index] || !character.trim())
}

/** Learns the script of a generator function that starts at `position`, by throwing into a new generator of it. */
export const traceScript = (
  session: Inspector.Session,
  { description: source = "", objectId }: Inspector.Runtime.RemoteObject,
  position: Position
): void => {
  if (scripts.has(position.scriptId) || !inertParameters.test(source)) return
  post(session, "Runtime.enable")
  const { exceptionDetails } = post<Inspector.Runtime.CallFunctionOnReturnType>(session, "Runtime.callFunctionOn", {
    objectId,
    functionDeclaration: "function () { this().throw(0) }",
    silent: true
  })
  const frame = exceptionDetails?.stackTrace?.callFrames.find(({ scriptId }) => scriptId === position.scriptId)
  const file = frame && fileOf(frame.url)
  if (file && fileHas(file, source, position)) scripts.set(position.scriptId, { file, sourceMapURL: undefined })
}

const listScripts = (): void =>
  withSession((session) => {
    session.on("Debugger.scriptParsed", ({ params: { scriptId, sourceMapURL, url } }) => {
      if (scripts.get(scriptId) !== undefined) return
      scripts.set(scriptId, url === "" ? undefined : { file: fileOf(url), sourceMapURL: sourceMapURL || undefined })
    })
    post(session, "Debugger.enable")
  })

export const scriptOf = ({ scriptId }: Position): Script | undefined => {
  if (!scripts.has(scriptId)) {
    scripts.set(scriptId, undefined)
    listScripts()
  }
  return scripts.get(scriptId)
}
