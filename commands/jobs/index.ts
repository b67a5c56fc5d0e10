import Ps from './ps.js'

export default class Jobs extends Ps {}
