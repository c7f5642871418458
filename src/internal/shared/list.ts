/**
 * First-in, first-out lists from which any item can leave in constant time.
 */

/** An item is in at most one chain at a time. */
export interface Linked<T> {
  previous: T | undefined
  next: T | undefined
}

/** A list of items that carry their own links, so that adding one allocates nothing. */
export class Chain<T extends Linked<T>> {
  first: T | undefined = undefined
  last: T | undefined = undefined
  size = 0

  push(item: T): void {
    item.previous = this.last
    if (this.last === undefined) this.first = item
    else this.last.next = item
    this.last = item
    this.size++
  }

  remove(item: T): void {
    if (item.previous === undefined) this.first = item.next
    else item.previous.next = item.next
    if (item.next === undefined) this.last = item.previous
    else item.next.previous = item.previous
    item.previous = item.next = undefined
    this.size--
  }

  shift(): T | undefined {
    const item = this.first
    if (item !== undefined) this.remove(item)
    return item
  }

  items(): Array<T> {
    const items: Array<T> = []
    for (let item = this.first; item !== undefined; item = item.next) items.push(item)
    return items
  }
}

export interface Link<A> extends Linked<Link<A>> {
  readonly value: A
}

/** A list that makes a link for each value, so that one value can be in several lists. */
export class List<A> extends Chain<Link<A>> {
  append(value: A): Link<A> {
    const link: Link<A> = { value, previous: undefined, next: undefined }
    this.push(link)
    return link
  }

  toArray(): Array<A> {
    return this.items().map((link) => link.value)
  }
}
