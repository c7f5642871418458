/**
 * Carries `AsyncLocalStorage` from a fork to the start of its task, as Effect does for a fiber that it starts later.
 * Where the runtime has no such thing, this does nothing.
 */

export interface AsyncContext {
  runInAsyncScope(action: () => void): void
  emitDestroy(): void
}

interface Runtime {
  readonly process?: {
    readonly getBuiltinModule?: (name: string) => { AsyncResource?: new (type: string) => AsyncContext } | undefined
  }
}

const AsyncResource = (globalThis as Runtime).process?.getBuiltinModule?.("node:async_hooks")?.AsyncResource

export const capture = (): AsyncContext | undefined => AsyncResource && new AsyncResource("effect-ensemble/Group")

export const runIn = (context: AsyncContext | undefined, action: () => void): void => {
  if (context === undefined) return action()
  let entered = false
  try {
    context.runInAsyncScope(() => {
      entered = true
      action()
    })
  } catch (error) {
    // Cloudflare Workers refuse to enter the context of a request that has ended.
    if (entered) throw error
    action()
  }
}
