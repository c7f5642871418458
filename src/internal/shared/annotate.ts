/**
 * Puts a path on what runs in a context, and on its logs.
 */
import * as Context from "effect/Context"
import * as References from "effect/References"
import { CurrentPath } from "./path.ts"

/** The annotation is `path`, or `ensemble.path` where the user has a `path` of their own. */
export const withPath = <R>(context: Context.Context<R>, path: string): Context.Context<R> => {
  const before = Context.get(context, References.CurrentLogAnnotations)
  const isUsers = before.path !== undefined && before.path !== Context.get(context, CurrentPath)
  const annotations = { ...before, [isUsers ? "ensemble.path" : "path"]: path }
  return Context.add(Context.add(context, CurrentPath, path), References.CurrentLogAnnotations, annotations)
}
