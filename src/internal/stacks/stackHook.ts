/**
 * Asks `Error.prepareStackTrace` how it would show a place. A loader or a test runner that rewrites files keeps its
 * source maps to itself, but applies them there.
 */
import { orUndefined } from "./node.ts"
import type { Location } from "./sourceMaps.ts"

const lacking = `getThis getTypeName getFunction getFunctionName getMethodName getEvalOrigin getPromiseIndex
  isEval isNative isConstructor isAsync isPromiseAll`.split(/\s+/)

/** The methods are on a prototype, where the hooks that copy a call site look for them. */
const callSiteAt = (url: string, { column, line }: Location): NodeJS.CallSite =>
  Object.create({
    ...Object.fromEntries(lacking.map((name) => [name, () => null])),
    isToplevel: () => true,
    getFileName: () => url,
    getScriptNameOrSourceURL: () => url,
    getLineNumber: () => line,
    getColumnNumber: () => column,
    getEnclosingLineNumber: () => line,
    getEnclosingColumnNumber: () => column,
    toString: () => `${url}:${line}:${column}`
  })

/** A line of an Error's stack. `url` is V8's name for the script. */
export const stackLineAt = (url: string, location: Location): string | undefined =>
  orUndefined(() => String(Error.prepareStackTrace(new Error(), [callSiteAt(url, location)])).split("\n")[1])
