/**
 * Lets the items of one key through one at a time, in the order that they came. An idle key leaves nothing behind.
 */
import { Chain, type Linked } from "./list.ts"
import * as Options from "./options.ts"

export type OrderKey = string | number

export const rule: Options.Rule = Options.rule(
  "a string, a number or undefined",
  (key) => typeof key === "string" || typeof key === "number" || key === undefined
)

/** The default of the option `readAhead`. */
export const defaultReadAhead = 256

/** An item lends its links while it waits here, so it must be in no other chain then. */
export class KeyOrder<T extends Linked<T>> {
  /** How many items wait, over all keys. */
  waiting = 0
  /** The keys that are held, each with those who wait for it. Most have nobody, and so need no chain. */
  private readonly lines = new Map<OrderKey, Chain<T> | null>()

  /** True if `item` holds the key from now on. Otherwise it waits, until `release` gives it out. */
  acquire(key: OrderKey, item: T): boolean {
    let line = this.lines.get(key)
    if (line === undefined) {
      this.lines.set(key, null)
      return true
    }
    if (line === null) this.lines.set(key, (line = new Chain()))
    line.push(item)
    this.waiting++
    return false
  }

  /** The holder of `key` has finished. Gives the item that holds it from now on, if one was waiting. */
  release(key: OrderKey): T | undefined {
    const next = this.lines.get(key)?.shift()
    if (next === undefined) this.lines.delete(key)
    else this.waiting--
    return next
  }

  /** Takes out an item that is waiting for `key`. */
  withdraw(key: OrderKey, item: T): void {
    this.lines.get(key)!.remove(item)
    this.waiting--
  }

  /** The items that wait, in order within each key. */
  waiters(): Array<T> {
    return [...this.lines.values()].flatMap((line) => line?.items() ?? [])
  }
}
