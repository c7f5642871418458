/**
 * A key: its own limits, and its waiting calls in one lane for each priority.
 */
import { Gate } from "../limits/gate.ts"
import { Heap } from "./heap.ts"
import { List } from "../../shared/list.ts"
import type { Limits } from "../settings.ts"

/** The waiting calls of one key and one priority, in order of arrival. */
export class Lane<Call> extends List<Call> {
  place = 0
  /** Above 0 for the lane of a nested call that may pass the queue. */
  readonly rank: number
  readonly priority: number
  turn: number

  constructor(rank: number, priority: number, turn: number) {
    super()
    this.rank = rank
    this.priority = priority
    this.turn = turn
  }

  /** The caller must then `put` the lane into its key again. */
  setTurn(turn: number): void {
    this.turn = turn
  }
}

export const laneBefore = <Call>(self: Lane<Call>, that: Lane<Call>): boolean => {
  if (self.rank !== that.rank) return self.rank > that.rank
  return self.priority !== that.priority ? self.priority > that.priority : self.turn < that.turn
}

export class Key<Call> extends Gate {
  readonly name: string | undefined
  /** Its own limits, which stay the same until it is forgotten. */
  readonly limits: Limits
  place = 0
  /** When it is due for a review, while it is parked or idle. */
  dueAt = 0
  /** Counts its reviews, so that one can tell whether anything has happened to it. */
  version = 0
  /** Its best lane. A change of lanes must be followed by a review, before any other key has one. */
  front: Lane<Call> | undefined = undefined
  /** Most keys never have a second lane, and until then `front` is all there is. */
  private lanes: { readonly ordered: Heap<Lane<Call>>; readonly byPriority: Map<number, Lane<Call>> } | undefined =
    undefined

  /** `keptHere` is the part of `limits` that this process keeps count of. */
  constructor(name: string | undefined, limits: Limits, keptHere: Limits = limits) {
    super(keptHere)
    this.limits = limits
    this.name = name
  }

  /** Its call that is next. */
  get first(): Call | undefined {
    return this.front?.first?.value
  }

  setDue(at: number): void {
    this.dueAt = at
  }

  countReview(): void {
    this.version++
  }

  lane(priority: number): Lane<Call> | undefined {
    if (this.lanes !== undefined) return this.lanes.byPriority.get(priority)
    return this.front?.priority === priority ? this.front : undefined
  }

  /** Adds a lane, or moves one whose turn has changed. */
  put(lane: Lane<Call>): void {
    const { front } = this
    if (this.lanes === undefined) {
      this.front = lane
      if (front === undefined || front === lane) return
      this.lanes = { ordered: new Heap<Lane<Call>>(laneBefore), byPriority: new Map() }
      this.put(front)
    }
    this.lanes.ordered.put(lane)
    if (lane.rank === 0) this.lanes.byPriority.set(lane.priority, lane)
    this.front = this.lanes.ordered.peek()
  }

  drop(lane: Lane<Call>): void {
    this.lanes?.ordered.remove(lane)
    if (lane.rank === 0) this.lanes?.byPriority.delete(lane.priority)
    this.front = this.lanes?.ordered.peek()
  }
}
