/**
 * Warns of the messages that workers leave in their Queues, once for each Queue.
 */
import * as Effect from "effect/Effect"
import type { Application } from "../member/member.ts"

export class BacklogWarnings {
  private readonly warned = new Set<object>()
  private readonly application: Application

  constructor(application: Application) {
    this.application = application
  }

  /** Warns as soon as the last member has stopped, while a Logger inside the application is still open. */
  whenMembersHaveStopped(): void {
    const { members } = this.application
    members.onStopEnded((last) => {
      if (!members.isAnyStopping && !members.some((member) => member !== last && member.isActive)) this.now()
    })
  }

  now(): void {
    for (const member of this.application.members.values()) {
      const { backlog } = member
      const left = backlog?.size() ?? 0
      if (backlog === undefined || left === 0 || this.warned.has(backlog.source)) continue
      this.warned.add(backlog.source)
      member.log(Effect.logWarning(`${member.path} leaves ${left} ${left === 1 ? "message" : "messages"} in its Queue`))
    }
  }
}
