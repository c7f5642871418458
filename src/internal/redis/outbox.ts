/**
 * What a process still has to tell Redis, by gate: `undefined` is the shared one, and a string is a key's.
 */
import type { Call } from "../throttle/call.ts"
import type { Limits } from "../throttle/settings.ts"
import type { Change } from "./protocol.ts"

interface Draft {
  /** The key may be forgotten before its note is sent. */
  limits: Limits | undefined
  /** Whether it was resumed, before any pause that `pausedUntil` stands for. */
  resumed: boolean
  pausedUntil: number
  readonly changes: Array<Change>
}

export type Note = Readonly<Draft>

export class Outbox {
  private readonly drafts = new Map<string | undefined, Draft>()

  /** A gate that has a note is sent, with the slots that are held there at that time. */
  get notes(): ReadonlyMap<string | undefined, Note> {
    return this.drafts
  }

  /** Makes the next exchange send the gate of this call's key. */
  touch(call: Call): Note {
    const draft = this.draft(call.name)
    draft.limits = call.key.limits
    return draft
  }

  /** A call spends at the shared gate, and at its key's. */
  change(call: Call, change: Change): void {
    this.draft(undefined).changes.push(change)
    if (call.name !== undefined) this.touch(call).changes.push(change)
  }

  pause(name: string | undefined, until: number): void {
    const draft = this.draft(name)
    draft.pausedUntil = Math.max(draft.pausedUntil, until)
  }

  resume(name: string | undefined): void {
    const draft = this.draft(name)
    draft.resumed = true
    draft.pausedUntil = 0
  }

  /** Adds what was noted later. */
  append(later: Outbox): this {
    for (const [name, { changes, limits, pausedUntil, resumed }] of later.drafts) {
      if (resumed) this.resume(name)
      this.pause(name, pausedUntil)
      const draft = this.draft(name)
      draft.limits = limits ?? draft.limits
      for (const change of changes) draft.changes.push(change)
    }
    return this
  }

  private draft(name: string | undefined): Draft {
    let draft = this.drafts.get(name)
    if (draft === undefined) {
      this.drafts.set(name, (draft = { limits: undefined, resumed: false, pausedUntil: 0, changes: [] }))
    }
    return draft
  }
}
