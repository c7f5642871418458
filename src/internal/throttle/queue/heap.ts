/**
 * A binary heap whose items know their place in it, so that any of them can move or leave.
 */

export interface Placed {
  /** Only the heap that holds the item writes this. An item is in one heap at most. */
  place: number
}

export class Heap<A extends Placed> {
  private readonly items: Array<A> = []
  private readonly before: (self: A, that: A) => boolean

  constructor(before: (self: A, that: A) => boolean) {
    this.before = before
  }

  peek(): A | undefined {
    return this.items.length === 0 ? undefined : this.items[0]
  }

  has(item: A): boolean {
    return item.place < this.items.length && this.items[item.place] === item
  }

  /** Adds the item, or moves it to where it now belongs. */
  put(item: A): void {
    this.sift(item, this.has(item) ? item.place : this.items.push(item) - 1)
  }

  /** Does nothing for an item that is not here. */
  remove(item: A): void {
    if (!this.has(item)) return
    const last = this.items.pop()!
    if (last !== item) this.sift(last, item.place)
  }

  private sift(item: A, place: number): void {
    const { before, items } = this
    while (place > 0 && before(item, items[(place - 1) >> 1])) place = this.move((place - 1) >> 1, place)
    for (let child = 2 * place + 1; child < items.length; child = 2 * place + 1) {
      if (child + 1 < items.length && before(items[child + 1], items[child])) child++
      if (!before(items[child], item)) break
      place = this.move(child, place)
    }
    items[place] = item
    item.place = place
  }

  private move(from: number, to: number): number {
    this.items[to] = this.items[from]
    this.items[to].place = to
    return from
  }
}
