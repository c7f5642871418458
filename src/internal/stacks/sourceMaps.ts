/**
 * Turns a place in a script into the place in its source. It reads source maps itself, so Node needs no flag.
 */
import type * as Module from "node:module"
import { nodeProcess, orUndefined, readFile } from "./node.ts"

/** Lines and columns count from 1. */
export interface Location {
  /** A path with forward slashes, or a URL that is no file's. */
  readonly file: string
  readonly line: number
  readonly column: number
}

interface Loaded {
  readonly map: Module.SourceMap
  /** What the names of its sources are relative to. */
  readonly base: string
}

const maps = new Map<string, Loaded | undefined>()

export const fileOf = (url: string): string => {
  const path = url.startsWith("file:") ? orUndefined(() => decodeURIComponent(new URL(url).pathname)) : undefined
  return (path ?? url).replaceAll("\\", "/").replace(/^\/(?=[A-Za-z]:)/, "")
}

const load = (file: string): Loaded | undefined => {
  const process = nodeProcess()
  if (process === undefined) return undefined
  const reference = /\/\/# sourceMappingURL=(\S+)\s*$/.exec(readFile(file) ?? "")?.[1]
  if (reference === undefined) return undefined
  const script = process.getBuiltinModule("node:url").pathToFileURL(file).href
  const url = new URL(reference, script)
  const isInline = url.protocol === "data:"
  const text = isInline
    ? Buffer.from(reference.slice(reference.indexOf(",") + 1), "base64").toString()
    : readFile(fileOf(url.href))
  if (text === undefined) return undefined
  const payload: Module.SourceMapPayload = JSON.parse(text)
  const base = new URL(payload.sourceRoot ? payload.sourceRoot.replace(/\/?$/, "/") : "", isInline ? script : url).href
  return { map: new (process.getBuiltinModule("node:module").SourceMap)(payload), base }
}

/** Unset if the file has no source map, or that has nothing for this place. */
export const toSource = ({ column, file, line }: Location): Location | undefined => {
  if (!maps.has(file))
    maps.set(
      file,
      orUndefined(() => load(file))
    )
  const loaded = maps.get(file)
  const entry = loaded?.map.findEntry(line - 1, column - 1)
  if (loaded === undefined || entry === undefined || !("originalSource" in entry) || !entry.originalSource) {
    return undefined
  }
  const source = orUndefined(() => new URL(entry.originalSource, loaded.base).href) ?? entry.originalSource
  return { file: fileOf(source), line: entry.originalLine + 1, column: entry.originalColumn + 1 }
}
