// For a job's path. A long-lived Map that keeps gaining and losing keys takes each of them into V8's old generation.

class Given {
  constructor(object: object) {
    // biome-ignore lint/correctness/noConstructorReturn: a subclass's private field then goes on that object
    return object
  }
}

export interface Tags<Value> {
  get(object: object): Value | undefined
  set(object: object, value: Value | undefined): void
}

/** As a WeakMap, but each value is a private field of its key, which only we can see. */
export function tags<Value>(): Tags<Value> {
  return class Tagged extends Given {
    #value: Value | undefined

    static get(object: object): Value | undefined {
      return #value in object ? object.#value : undefined
    }

    static set(object: object, value: Value | undefined): void {
      const tagged = #value in object ? object : new Tagged(object)
      tagged.#value = value
    }
  }
}
