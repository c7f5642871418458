/** Writes the manual's figures. The latest report of each section is kept, so that one can be measured again alone. */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import type { Report } from "../harness/section.ts"
import { chart } from "./chart.ts"
import { byTarget, summary, worst } from "./summary.ts"

/** The tables are those of the last run, and the verdicts those of all runs. */
export interface Kept extends Report {
  readonly setting: string
}

const folder = new URL("../../.cache/bench/", import.meta.url)
const page = new URL("../../docs/performance.md", import.meta.url)
const fileOf = (section: string) => new URL(`${section}.json`, folder)

export const keep = (section: string, report: Kept): void => {
  mkdirSync(folder, { recursive: true })
  writeFileSync(fileOf(section), JSON.stringify(report))
}

export const isKept = (section: string): boolean => existsSync(fileOf(section))

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->`. */
const fill = (text: string, name: string, content: string) => {
  const [open, close] = [`<!-- ${name} -->`, `<!-- /${name} -->`]
  const [from, to] = [text.indexOf(open), text.indexOf(close)]
  if (from === -1 || to < from) throw new Error(`docs/performance.md lacks ${open} followed by ${close}`)
  return `${text.slice(0, from)}${open}\n\n${content}\n\n${text.slice(to)}`
}

export const writePage = (sections: ReadonlyArray<string>): void => {
  const reports = sections.map((section): Kept => JSON.parse(readFileSync(fileOf(section), "utf8")))
  const settings = [...new Set(reports.map(({ setting }) => setting))]
  let text = fill(readFileSync(page, "utf8"), "setting", settings.join("\n\n"))
  for (const [index, section] of sections.entries()) text = fill(text, section, reports[index].markdown)
  const verdicts = reports.flatMap((report) => report.verdicts)
  writeFileSync(page, fill(text, "targets", summary(verdicts)))
  writeFileSync(new URL("performance.svg", page), chart(byTarget(verdicts).map(worst)))
}
