export interface Link<Item> {
  before: Item | undefined
  after: Item | undefined
}

/** A linked list in the order of adding. For a new object on every job, it is several times cheaper than a Set. */
export class Chain<Item extends Link<Item>> {
  size = 0
  #first: Item | undefined
  #last: Item | undefined

  add(item: Item): void {
    item.before = this.#last
    if (this.#last) this.#last.after = item
    else this.#first = item
    this.#last = item
    this.size++
  }

  has(item: Item): boolean {
    return item.before !== undefined || this.#first === item
  }

  delete(item: Item): void {
    if (!this.has(item)) return
    const { before, after } = item
    if (before) before.after = after
    else this.#first = after
    if (after) after.before = before
    else this.#last = before
    item.before = undefined
    item.after = undefined
    this.size--
  }

  *[Symbol.iterator](): Iterator<Item> {
    for (let item = this.#first; item; item = item.after) yield item
  }
}
