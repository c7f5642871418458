import { readFileSync } from "node:fs"

const lines = readFileSync(new URL("stuck.ts", import.meta.url), "utf8").split("\n")

/** Where the line of `stuck.ts` is that ends in this comment. */
export const lineOf = (mark: string) =>
  `test/observability/stuck.ts:${lines.findIndex((line) => line.endsWith(`// ${mark}`)) + 1}`

const frame = (name: string, mark = name) => `${name} (${lineOf(mark)})`

export const at = {
  send: frame("sendInvoice", "send"),
  handle: frame("handle"),
  connect: frame("connect"),
  flush: frame("flush"),
  around: frame("around"),
  query: frame("db.query", "query"),
  report: frame("report")
}
