/**
 * The waiting calls of each key in order of arrival, which only a throttle with `maxQueuePerKey` keeps.
 */
import { type Link, List } from "../../shared/list.ts"

export class KeyQueues<Call extends { readonly name: string | undefined }> {
  private readonly queues = new Map<string, List<Call>>()
  private readonly links = new Map<Call, Link<Call>>()
  private readonly overfull = new Set<List<Call>>()
  private readonly max: number

  constructor(max: number) {
    this.max = max
  }

  /** The newest call of a key that has too many waiting. */
  get excess(): Call | undefined {
    return this.overfull.size === 0 ? undefined : this.overfull.values().next().value?.last?.value
  }

  /** The newest call of each such key. */
  get excesses(): Array<Call> {
    return Array.from(this.overfull).flatMap((queue) => queue.last?.value ?? [])
  }

  add(call: Call): void {
    if (call.name === undefined) return
    let queue = this.queues.get(call.name)
    if (queue === undefined) this.queues.set(call.name, (queue = new List()))
    this.links.set(call, queue.append(call))
    if (queue.size > this.max) this.overfull.add(queue)
  }

  remove(call: Call): void {
    if (call.name === undefined) return
    const queue = this.queues.get(call.name)!
    queue.remove(this.links.get(call)!)
    this.links.delete(call)
    if (queue.size <= this.max) this.overfull.delete(queue)
    if (queue.size === 0) this.queues.delete(call.name)
  }
}
