/**
 * Asks V8 where a suspended generator stands. The session is within this process: it opens no port, and it answers
 * before `post` returns.
 */
import type * as Inspector from "node:inspector"
import { nodeProcess, orUndefined } from "./node.ts"

/** Lines and columns count from 0. */
export interface Position {
  readonly scriptId: string
  readonly lineNumber: number
  readonly columnNumber: number
}

/** A `yield` at which a generator stands. Each has one object, so they can be compared. */
export interface Suspension {
  readonly at: Position
  /** The start of its function. */
  readonly within: Position
}

export interface Script {
  readonly url: string
  readonly sourceMapURL: string | undefined
}

/** An expression can reach an object only through a global. */
const handOver = "effect-ensemble/inspected"
const objectGroup = "effect-ensemble"

const suspensions = new Map<string, Suspension>()
const scripts = new Map<string, Script | undefined>()

const withSession = <A>(use: (session: Inspector.Session) => A): A | undefined =>
  orUndefined(() => {
    const process = nodeProcess()
    if (process === undefined) return undefined
    const session = new (process.getBuiltinModule("node:inspector").Session)()
    session.connect()
    try {
      return use(session)
    } finally {
      // This releases the objects that it has seen, and turns the debugger off.
      session.disconnect()
    }
  })

const post = <A>(session: Inspector.Session, method: string, parameters?: object): A => {
  let answer: object | undefined
  session.post(method, parameters, (_, result) => (answer = result))
  if (answer === undefined) throw new Error(`No answer to ${method}`)
  return answer as A
}

const internalsOf = (session: Inspector.Session, { objectId }: Inspector.Runtime.RemoteObject) => {
  const { internalProperties = [] } = post<Inspector.Runtime.GetPropertiesReturnType>(
    session,
    "Runtime.getProperties",
    { objectId, ownProperties: true }
  )
  return (name: string) => internalProperties.find((property) => property.name === name)?.value
}

const suspensionOf = (session: Inspector.Session, generator: object): Suspension | undefined => {
  Reflect.set(globalThis, handOver, generator)
  const expression = `globalThis["${handOver}"]`
  const { result } = post<Inspector.Runtime.EvaluateReturnType>(session, "Runtime.evaluate", {
    expression,
    objectGroup
  })
  const internal = internalsOf(session, result)
  const at: Position | undefined = internal("[[GeneratorLocation]]")?.value
  if (at === undefined) return undefined
  const key = `${at.scriptId}:${at.lineNumber}:${at.columnNumber}`
  if (!suspensions.has(key)) {
    const body = internal("[[GeneratorFunction]]")
    suspensions.set(key, { at, within: (body && internalsOf(session, body)("[[FunctionLocation]]")?.value) ?? at })
  }
  return suspensions.get(key)
}

/** It takes about 0.1 ms for each generator. Empty where there is no inspector. */
export const suspensionsOf = (generators: ReadonlyArray<object>): Array<Suspension> => {
  if (generators.length === 0) return []
  const found = withSession((session) => generators.flatMap((generator) => suspensionOf(session, generator) ?? []))
  Reflect.deleteProperty(globalThis, handOver)
  return found ?? []
}

/** V8 lists scripts only all at once, which takes 0.1 s or more. So that is done again only for one that is new. */
export const scriptOf = ({ scriptId }: Position): Script | undefined => {
  if (!scripts.has(scriptId)) {
    scripts.set(scriptId, undefined)
    withSession((session) => {
      session.on("Debugger.scriptParsed", ({ params }) => {
        const script = { url: params.url, sourceMapURL: params.sourceMapURL || undefined }
        scripts.set(params.scriptId, script.url === "" ? undefined : script)
      })
      post(session, "Debugger.enable")
    })
  }
  return scripts.get(scriptId)
}
