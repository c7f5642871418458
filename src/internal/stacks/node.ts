/**
 * Node's own modules, without an import that a bundler for the browser would trip over.
 */
type Process = Pick<NodeJS.Process, "cwd" | "getBuiltinModule">

/** Unset in a browser, on Bun, which has another engine, and on Deno, which would ask its user for permissions. */
export const nodeProcess = (): Process | undefined => {
  const { process } = globalThis as { readonly process?: Partial<NodeJS.Process> }
  const isNode = process?.getBuiltinModule !== undefined && !("Bun" in globalThis) && !("Deno" in globalThis)
  return isNode ? (process as Process) : undefined
}

/** Stacks are best effort: whatever cannot be had is left out. */
export const orUndefined = <A>(get: () => A): A | undefined => {
  try {
    return get()
  } catch {
    return undefined
  }
}

export const readFile = (file: string): string | undefined =>
  orUndefined(() => nodeProcess()?.getBuiltinModule("node:fs").readFileSync(file, "utf8"))
