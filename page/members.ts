/**
 * The table of members, drawn as a tree.
 */
import type { MemberJson, StatusJson } from "../src/internal/health/model.ts"
import { byId, make, toned, update } from "./dom.ts"
import { failuresInARow } from "./failing.ts"
import { duration } from "./format.ts"
import { tones } from "./tones.ts"

const shownMembers = 500

interface TreeLine extends MemberJson {
  /** The path without that of the parent. */
  readonly name: string
  /** The lines that lead to the name. */
  readonly branch: string
}

const asTree = (members: ReadonlyArray<MemberJson>): Array<TreeLine> => {
  const roots: Array<MemberJson> = []
  const children = new Map<string | undefined, Array<MemberJson>>(members.map(({ path }) => [path, []]))
  for (const member of members) (children.get(member.parent) ?? roots).push(member)
  const below = (parent: string, indent: string): Array<TreeLine> =>
    (children.get(parent) ?? []).flatMap((member, index, siblings) => {
      const [branch, trunk] = index + 1 < siblings.length ? ["├ ", "│ "] : ["└ ", "  "]
      const line = { ...member, name: member.path.slice(parent.length + 1), branch: indent + branch }
      return [line, ...below(member.path, indent + trunk)]
    })
  return roots.flatMap((root) => [{ ...root, name: root.path, branch: "" }, ...below(root.path, "")])
}

const labelOf = (member: MemberJson, now: number): keyof typeof tones => {
  if (member.state !== "running") return member.state
  if (member.standby === true) return "standby"
  if (failuresInARow(member, now) > 0) return "failing"
  return member.availability === "available" ? "running" : member.availability
}

const noteOn = (member: MemberJson, now: number): Array<HTMLElement> => {
  const { nextRunAt } = member
  const failures = failuresInARow(member, now)
  if (failures > 0) return [toned("bad", `${failures} failures in a row`, "kind")]
  if (nextRunAt === undefined) return []
  const title = new Date(nextRunAt).toString()
  return [make("span", { class: "kind", title }, `next run in ${duration(nextRunAt - now + 999)}`)]
}

const row = (line: TreeLine, { now, waitingFor }: StatusJson): HTMLElement => {
  const { branch, kind, lastFailure, name, path, restarts, startedAt, state } = line
  const label = labelOf(line, now)
  const isUp = ["running", "paused", "stopping"].includes(state) && startedAt !== undefined
  return make(
    "tr",
    { "data-path": path, "aria-busy": waitingFor.includes(path) },
    make(
      "td",
      { title: path },
      make("span", { class: "branch" }, branch),
      make("span", { class: "name" }, name),
      make("span", { class: "kind" }, kind)
    ),
    make("td", {}, toned(tones[label], label, "pill"), ...noteOn(line, now)),
    make("td", { class: "number" }, isUp ? duration(now - startedAt) : ""),
    make("td", { class: "number" }, toned(restarts > 0 ? "warn" : "plain", String(restarts))),
    make(
      "td",
      { class: "wide" },
      toned(label === "running" || label === "standby" ? "plain" : "bad", lastFailure ?? "")
    )
  )
}

export const showMembers = (status: StatusJson): void => {
  const rows = asTree(status.members)
    .slice(0, shownMembers)
    .map((line) => row(line, status))
  const rest = status.members.length - shownMembers
  if (rest > 0) rows.push(make("tr", {}, make("td", { colspan: 5 }, toned("plain", `and ${rest} more`))))
  update(byId("members"), rows)
}
