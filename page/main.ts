/**
 * The script of Health's live page, which runs in the browser. It polls `/status`, so an open page holds no request open.
 */
import type { StatusJson } from "../src/internal/health/model.ts"
import { byId } from "./dom.ts"
import { showEvents } from "./events.ts"
import { showHeader, showLocked, showNoAnswer } from "./header.ts"
import { showLoad } from "./load.ts"
import { showMembers } from "./members.ts"
import { requestStacks, showStacks, wantsStacks } from "./stacks.ts"

const statusUrl = location.origin + location.pathname.replace(/\/*$/, "/status")
const tokenField = byId("token") as HTMLInputElement

// The token stays in this variable: it is in no URL, cookie or storage, and a reload forgets it.
let token: string | undefined
let latest: StatusJson | undefined
let timer: number | undefined
/** Counts the requests, so that a late answer to an earlier one is dropped. */
let requests = 0

const ask = async (): Promise<StatusJson | "locked" | "silent"> => {
  const headers = token === undefined ? {} : { authorization: `Bearer ${token}` }
  const response = await fetch(statusUrl + (wantsStacks() ? "?stacks" : ""), {
    headers,
    signal: AbortSignal.timeout(10_000)
  })
  return response.status === 401 ? "locked" : response.ok ? response.json() : "silent"
}

const show = (status: StatusJson): void => {
  latest = status
  showHeader(status)
  showStacks(status)
  showMembers(status)
  showLoad(status)
  showEvents(status)
  byId("details").hidden = false
}

const poll = async (): Promise<void> => {
  clearTimeout(timer)
  const request = ++requests
  const answer = await ask().catch(() => "silent" as const)
  if (request !== requests) return
  byId("unlock").hidden = answer !== "locked"
  document.body.classList.toggle("stale", typeof answer === "string")
  if (answer === "locked") {
    showLocked(token !== undefined)
    return tokenField.focus()
  }
  if (answer === "silent") showNoAnswer(latest)
  else show(answer)
  timer = window.setTimeout(poll, answer === "silent" || answer.phase === "running" ? 1000 : 250)
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault()
  // A header cannot carry other characters, and no token has them.
  token = tokenField.value.trim().replace(/[^ -~]/g, "?")
  tokenField.value = ""
  void poll()
})
byId("show-stacks").addEventListener("click", () => {
  requestStacks()
  void poll()
})
void poll()
